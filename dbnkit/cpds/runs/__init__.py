"""The parts of a `Countdown`: the terms of its likelihood, its factors and its samplers."""

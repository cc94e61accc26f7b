"""A simulator of airliner approaches, with labelled safety events."""

"""A simulator of airliner approaches, with labelled safety events.

Every second, the `crew` decides, `events` interfere, `guidance` moves the controls, the `aircraft`
answers and the `recorder` writes a row. `flight` is that loop; each step of it serves a batch.
"""

from dbnkit.flights.simulator.fleet import EVENTS, Fleet, simulate

__all__ = ["EVENTS", "Fleet", "simulate"]

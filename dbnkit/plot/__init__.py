"""Figures of networks, of the compiler's work and of results. Each takes `ax` and returns it.

Without `ax`, a function opens a pyplot figure of a fitting size. Position, shading or dashes carry
every distinction, so colour is never needed to read one.
"""

from dbnkit.plot.checks import residuals
from dbnkit.plot.cliques import elimination, junction_tree, moral_graph
from dbnkit.plot.curves import learning_curve, roc
from dbnkit.plot.lanes import flight
from dbnkit.plot.parameters import durations, transitions
from dbnkit.plot.traces import forecast, posterior, scores
from dbnkit.plot.unrolled import network

__all__ = [
    "durations",
    "elimination",
    "flight",
    "forecast",
    "junction_tree",
    "learning_curve",
    "moral_graph",
    "network",
    "posterior",
    "residuals",
    "roc",
    "scores",
    "transitions",
]

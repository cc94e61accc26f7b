"""The look that all figures share."""

from __future__ import annotations

import re
from typing import Any

from matplotlib.axes import Axes

# The colours are Okabe and Ito's, which stay apart under the common kinds of colour blindness.
BLUE, RED, GREEN, ORANGE, PINK = "#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7"
INK, MUTED, SHADE, HIGHLIGHT = "#222222", "#666666", "#d0d0d0", "#fbe3b5"

# A user's names are text, whatever dollar signs or underscores they hold.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}

_COLOURS = (BLUE, RED, INK, GREEN, PINK, ORANGE, MUTED)
_DASHES = ((), (5, 2), (1, 1.2), (6, 1.5, 1, 1.5), (2.5, 2.5), (6, 1.5, 1, 1.5, 1, 1.5))


def axes(ax: Axes | None, width: float, height: float) -> Axes:
    """`ax`, or else that of a new figure of this many inches, with an open frame."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(width, height), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def next_line(ax: Axes) -> dict[str, Any]:
    """A colour and dashes that no labelled line in `ax` has yet."""
    taken = sum(line.get_gid() == "series" for line in ax.lines)
    dashes = _DASHES[taken % len(_DASHES)]
    return {"color": _COLOURS[taken % len(_COLOURS)], "dashes": dashes, "gid": "series"}


def legend(ax: Axes, **options: Any) -> None:
    """List what has a label, as plain text."""
    # Matplotlib would drop a name that starts with an underscore, as its own "_child0" does.
    artists = [*ax.lines, *ax.patches, *ax.collections]
    named = [a for a in artists if not re.fullmatch(r"|_child\d+|_nolegend_", str(a.get_label()))]
    box = ax.legend(named, [""] * len(named), **{"frameon": False, "fontsize": "small", **options})
    for text, artist in zip(box.get_texts(), named, strict=True):
        text.set(text=artist.get_label(), **PLAIN)

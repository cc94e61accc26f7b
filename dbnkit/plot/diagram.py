"""Nodes and edges on a sheet that is measured in inches, and shrinks as a whole to fit its axes."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Ellipse, Polygon, Rectangle
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

from dbnkit.plot.style import INK, MUTED, PLAIN, axes

FONT, LINE = 10.0, 0.18  # points, and the inches from one line of text to the next
_HEAD, _CLEARANCE, _MARGIN, _WIDEST = 0.1, 0.07, 0.08, 14.0
# How far an arc stands off its chord, as a share of the chord's length.
_BENDS = (0.0, *(side * bend for bend in np.arange(0.12, 1, 0.04) for side in (-1, 1)))


@dataclass(frozen=True)
class Node:
    """An oval or a box around `text`. `style` goes to its patch."""

    text: str
    centre: tuple[float, float]
    size: tuple[float, float]
    box: bool = False
    style: dict[str, Any] = field(default_factory=dict)
    ink: str = INK

    def covers(self, points: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """Whether each of `[..., 2]` lies within `margin` of this node."""
        offsets = (points - self.centre) / (np.array(self.size) / 2 + margin)
        return np.linalg.norm(offsets, np.inf if self.box else 2, axis=-1) < 1

    def blocks(self, curve: np.ndarray) -> bool:
        """Whether `[points, 2]` comes too near."""
        return bool(self.covers(curve[::4], _CLEARANCE).any())


def size_for(texts: Iterable[str], box: bool = False) -> tuple[float, float]:
    """The width and the height of a node that can hold any one of `texts`."""
    font, blocks = FontProperties(size=FONT), [text.split("\n") for text in texts]
    measure = text_to_path.get_text_width_height_descent
    width = max(measure(line, font, ismath=False)[0] for block in blocks for line in block) / 72
    lines = max(map(len, blocks))
    if box:
        return width + 0.2, lines * LINE + 0.14
    return width * (1.1 if lines == 1 else 1.35) + 0.26, lines * LINE * 1.35 + 0.26


class Diagram:
    """Collects nodes, edges and captions, and then draws them."""

    def __init__(self, nodes: Mapping[Any, Node]) -> None:
        self.nodes = nodes
        self._edges: list[tuple[np.ndarray, bool, dict[str, Any]]] = []
        self._captions: list[Node] = []

    def connect(self, first: Hashable, second: Hashable, arrow: bool = False, **style: Any) -> None:
        """Add an edge, bent as little as will keep it clear of the other nodes."""
        start, end = self.nodes[first], self.nodes[second]
        others = [node for key, node in self.nodes.items() if key not in (first, second)]
        arcs = _arcs(np.array(start.centre), np.array(end.centre))
        clear = (arc for arc in arcs if not any(node.blocks(arc) for node in others))
        curve = next(clear, arcs[0])
        self._edges.append((curve[~start.covers(curve) & ~end.covers(curve)], arrow, style))

    def caption(self, text: str, x: float, y: float, ink: str = MUTED) -> None:
        self._captions.append(Node(text, (x, y), size_for([text], box=True), ink=ink))

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower left and the upper right corner of the sheet."""
        shapes = [*self.nodes.values(), *self._captions]
        corners = [np.add(n.centre, np.multiply(n.size, [[-0.5], [0.5]])) for n in shapes]
        points = np.concatenate([*corners, *(curve for curve, _, _ in self._edges)])
        return points.min(0) - _MARGIN, points.max(0) + _MARGIN

    def inches(self) -> tuple[float, float]:
        """The size of a figure that suits it."""
        low, high = self.bounds()
        width, height = (high - low) * min(1.0, _WIDEST / max(high - low))
        return width + 0.1, height + 0.1

    def draw(self, ax: Axes | None) -> Axes:
        ax = axes(ax, *self.inches())
        for curve, arrow, style in self._edges:
            _draw_edge(ax, curve, arrow, {"color": INK, "linewidth": 1.0, **style})
        for node in self.nodes.values():
            style = {"facecolor": "white", "edgecolor": INK, "zorder": 3, **node.style}
            if node.box:
                x, y = np.subtract(node.centre, np.divide(node.size, 2))
                ax.add_patch(Rectangle((x, y), *node.size, **style))
            else:
                ax.add_patch(Ellipse(node.centre, *node.size, **style))
        for node in (*self.nodes.values(), *self._captions):
            options = {"color": node.ink, "ha": "center", "va": "center", "zorder": 4, **PLAIN}
            ax.add_artist(_ScaledText(*node.centre, node.text, in_layout=False, **options))
        low, high = self.bounds()
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        ax.set_axis_off()
        return ax


class _ScaledText(Text):
    """Text that keeps its size relative to the sheet, and so stays inside its node."""

    def draw(self, renderer: Any) -> None:
        (left, _), (right, _) = self.get_transform().transform([(0, 0), (1, 0)])
        self.get_fontproperties().set_size(FONT * (right - left) / renderer.points_to_pixels(72))
        super().draw(renderer)


def _arcs(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """`[bends, points, 2]`: arcs between two points, the straightest first."""
    along = np.linspace(0, 1, 400)[:, None]
    dx, dy = end - start
    bulge = 4 * along * (1 - along) * (-dy, dx)
    return start + along * (end - start) + np.multiply.outer(_BENDS, bulge)


def _draw_edge(ax: Axes, curve: np.ndarray, arrow: bool, style: dict[str, Any]) -> None:
    if arrow:
        tip = curve[-1]
        curve = curve[np.linalg.norm(curve - tip, axis=1) >= _HEAD]
        dx, dy = 0.33 * (tip - curve[-1])
        corners = [tip, np.add(curve[-1], (-dy, dx)), np.add(curve[-1], (dy, -dx))]
        ax.add_patch(Polygon(corners, facecolor=style["color"], linewidth=0, zorder=2))
    ax.plot(*curve.T, **style)

"""The network as textbooks draw it: a row for each variable, and a column for each step."""

from __future__ import annotations

import io
from itertools import permutations

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dbnkit.errors import TooLargeError
from dbnkit.model import Model
from dbnkit.network.dbn import DBN
from dbnkit.network.variables import Variable, whole_number
from dbnkit.plot.arguments import require
from dbnkit.plot.diagram import Diagram, Node, size_for
from dbnkit.plot.style import SHADE

MOST_NODES = 100


def network(net: DBN | Model, steps: int | None = None, *, ax: Axes | None = None) -> Axes:
    """The unrolled network, with time from left to right.

    Observed variables are shaded, hidden ones are white, and inputs are boxes. A static variable
    is drawn once.

    Args:
        net: A network, or a compiled one.
        steps: The number of steps. The default is 3, or as many as show the longest lag.
        ax: Where to draw.
    """
    require(net, DBN | Model, "a DBN or a Model")
    return _diagram(net.net if isinstance(net, Model) else net, steps).draw(ax)


def as_png(net: DBN) -> bytes | None:
    """The picture that Jupyter shows, or None if the network is too large for one."""
    try:
        diagram = _diagram(net, None)
    except TooLargeError:
        return None
    figure, file = Figure(diagram.inches()), io.BytesIO()
    diagram.draw(figure.add_axes((0, 0, 1, 1)))
    figure.savefig(file, format="png", dpi=90, facecolor="white")
    return file.getvalue()


def _row_order(net: DBN) -> list[Variable]:
    """The variables from top to bottom: parents first, unless another order shortens the edges.

    An edge within a step counts for more, as it has to go around the rows that it skips.
    """
    edges = [(v, cpd.child, 1 if lag else 3) for cpd in net for v, lag in cpd.parents]

    rows = natural = [*net.inputs, *(cpd.child for cpd in net.ancestral())]

    def cost(rows: list[Variable]) -> tuple[int, list[int]]:
        row = {variable: index for index, variable in enumerate(rows)}
        length = sum(weight * abs(row[a] - row[b]) for a, b, weight in edges)
        return length, [row[variable] for variable in natural]

    def moved(rows: list[Variable], source: int, target: int) -> list[Variable]:
        rest = rows[:source] + rows[source + 1 :]
        return [*rest[:target], rows[source], *rest[target:]]

    while True:
        options = (moved(rows, *move) for move in permutations(range(len(rows)), 2))
        best = min([rows, *options], key=cost)
        if best is rows:
            return rows
        rows = best


def check_size(nodes: int, cure: str) -> None:
    if nodes > MOST_NODES:
        raise TooLargeError(
            f"The picture would have {nodes:,} nodes; the limit is {MOST_NODES}. {cure}"
        )


def _diagram(net: DBN, steps: int | None) -> Diagram:
    steps = max(3, net.order + 1) if steps is None else whole_number(steps, "`steps`", 1)
    check_size(steps * len(net.variables), "Draw fewer `steps`, or print the network.")
    width, height = size_for(net.variables)
    across, down = width + 0.75, height + 0.42 + 0.3 * max(min(net.order, steps) - 1, 0)
    nodes = {
        (variable, lag): Node(
            variable.name,
            centre=(-(steps if variable.static else lag) * across, -row * down),
            size=(0.85 * width, 0.8 * height) if variable in net.inputs else (width, height),
            box=variable in net.inputs,
            style={"facecolor": "white" if variable.hidden else SHADE},
        )
        for row, variable in enumerate(_row_order(net))
        for lag in range(1 if variable.static else steps)
    }
    diagram = Diagram(nodes)
    for now in range(steps):
        for cpd in (cpd for cpd in net if (cpd.child, now) in nodes):
            for parent, lag in cpd.parents:
                if (origin := (parent, 0 if parent.static else now + lag)) in nodes:
                    diagram.connect(origin, (cpd.child, now), arrow=True)
    top = diagram.bounds()[1][1] + 0.08
    for lag in range(steps):
        diagram.caption(f"t-{lag}" if lag else "t", -lag * across, top)
    return diagram

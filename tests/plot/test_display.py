"""What Jupyter shows."""

import io
import subprocess
import sys
from xml.etree import ElementTree

import pytest
from matplotlib import pyplot

import dbnkit as dk
from dbnkit.data import Encoder, RowReader

NAME = r"<img src=x> & $\state$"


def chain(lag=1):
    state, y = dk.Discrete(NAME, 2, hidden=True), dk.Continuous(f"{NAME} y", 1)
    return dk.DBN(dk.Categorical(state, [state.prev]), dk.VARGaussian(y, [state], order=lag))


def test_a_network_shows_as_its_graph_and_leaves_pyplot_alone():
    height, width, _ = pyplot.imread(io.BytesIO(chain()._repr_png_())).shape
    assert width > height > 100
    assert not pyplot.get_fignums()


def test_a_network_too_large_to_draw_shows_as_text():
    assert chain(lag=200)._repr_png_() is None


@pytest.mark.parametrize("shown", ["plan", "report"])
def test_tables_hold_names_as_text(shown):
    model = chain().compile()
    data = model.sample(1, 30, seed=0).drop(NAME)
    subject = model.plan if shown == "plan" else model.fit(data, max_iter=1)
    rows = [tuple(cell.text for cell in row) for row in ElementTree.XML(subject._repr_html_())]
    assert rows == subject.rows()
    assert NAME in "".join(sum(rows, ()))


@pytest.mark.slow
def test_matplotlib_is_imported_only_to_plot():
    script = (
        "import sys, dbnkit; dbnkit.models.hmm(2, 1).compile().plan._repr_html_();"
        "print('matplotlib' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"


def test_readers_of_rows_say_where_they_are():
    recordings = dk.read({"a": {"x": [0.5, 1.5, 0.25]}})
    reader, encoder = RowReader(recordings.options), Encoder.fit(recordings)
    for line in ("x", "0.75"):
        reader.read(line)
    assert repr(reader) == "RowReader(2 lines so far)"
    assert repr(encoder) in repr(encoder.stream())

"""Plots of beliefs, scores and parameters show the numbers that they were given."""

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import stats

import dbnkit as dk
from dbnkit.anomaly import Event

# Each of these names would be an error, or would vanish, if it were read as markup.
MODES, CHANNELS = [r"$\up$", "<b>down</b>"], [r"$\speed$", "_height"]
MODE, LEFT = dk.Discrete(r"$\mode$", MODES), dk.Counter("left")
PHASE, Y = dk.Discrete(r"$\phase$", [r"$\a$", "b"], hidden=True), dk.Continuous("y", CHANNELS)
CHANGES = np.array([[[0.9, 0.1], [0.3, 0.7]], [[0.2, 0.8], [0.6, 0.4]]])


@pytest.fixture(scope="module")
def model():
    return dk.DBN(
        dk.Hold(dk.Categorical(MODE, [MODE.prev], self_transitions=False), until=LEFT),
        dk.Countdown(LEFT, dk.durations.Poisson([3.0, 9.0]), [MODE]),
        dk.Categorical(PHASE, [PHASE.prev, MODE], CHANGES),
        dk.Gaussian(Y, [PHASE], mean=[[0, 5], [2, 8]]),
    ).compile()


@pytest.fixture(scope="module")
def data(model):
    return model.sample(2, 40, seed=0).drop(PHASE.name)


def written(ax):
    ax.figure.canvas.draw()
    return {text.get_text() for text in ax.figure.findobj(Text) if text.get_visible()}


def thickness(ribbon, steps):
    heights = np.linspace(-1, 3, 2001)
    path = ribbon.get_paths()[0]
    return [4 * path.contains_points([(t, y) for y in heights]).mean() for t in steps]


def test_ribbons_are_as_thick_as_the_probabilities(model, data):
    beliefs, path = model.smooth(data), model.viterbi(data)[PHASE][1]
    ax = dk.plot.posterior(beliefs, PHASE, "1", path=path)
    drawn = np.transpose([thickness(ribbon, range(0, 40, 4)) for ribbon in ax.collections])
    assert_allclose(drawn / 0.88, beliefs[PHASE][1][::4], atol=0.005)
    assert_allclose(ax.lines[0].get_ydata(), path)
    assert {PHASE.name, *PHASE.labels} <= written(ax)


def test_many_states_become_a_heat_map():
    model = dk.models.hsmm(2, 1, limit=30).compile()
    beliefs = model.filter([{"sensors": np.zeros(9)}])
    ax = dk.plot.posterior(beliefs, "duration")
    assert_allclose(ax.images[0].get_array().T, beliefs["duration"][0])
    assert ax.get_yticklabels()[0].get_text() == "1"


def test_a_forecast_follows_its_history(model, data):
    result = model.forecast(data, 5, n=50)
    ax = dk.plot.forecast(result, "y", 1, channel="_height", history=data[1]["y"], level=0.5)
    assert_allclose(ax.lines[0].get_xydata()[-1], [0, data[1]["y"][-1, 1]])
    assert_allclose(ax.lines[1].get_ydata(), result["y"][1][:, 1])
    ends, band = result.interval("y", 0.5)[1][..., 1], ax.collections[0].get_paths()[0].vertices
    assert_allclose([band[:, 1].min(), band[:, 1].max()], [ends.min(), ends.max()])
    assert {"_height", "50% interval"} <= written(ax)
    assert dk.plot.forecast(result, PHASE).get_xlim() == (0.5, 5.5)


def test_scores_differ_in_their_dashes_and_keep_infinite_steps():
    ax = dk.plot.scores([0, 1, np.inf, 1], threshold=2, events=[(1, 3)], label=r"$\one$")
    assert dk.plot.scores([1, 0, 0, 1], label="_two", ax=ax) is ax
    first, infinite, threshold, second = ax.lines
    assert first.get_linestyle() != second.get_linestyle()
    assert (list(infinite.get_xdata()), threshold.get_ydata()[0]) == ([2], 2)
    assert (ax.patches[0].get_x(), ax.patches[0].get_width()) == (0.5, 2)
    assert {r"$\one$", "_two"} <= written(ax)


def test_a_flight_has_its_lanes_on_one_time_axis():
    recording = {
        "gear": [0, 0, 1, 1, np.nan, 1],
        r"$\mode$": np.repeat(MODES, 3),
        r"$\speed$": [5, 4, np.nan, 3, 2, 1],
    }
    event = Event("0", 2, 4, 3, 9.0, "spike", (), (), ())
    ax = dk.plot.flight(
        recording,
        switches=["gear", r"$\mode$"],
        sensors=[r"$\speed$"],
        phases=[0, 0, 1, 1, 2, 2],
        scores=np.arange(6),
        events=[event],
    )
    switches, phases, speed, score = ax.child_axes
    assert [(bar.get_x() + 0.5, bar.get_width()) for bar in switches.patches] == [
        *[(2, 2), (5, 1)],
        *[(0, 3), (3, 3)],
    ]
    assert_allclose(thickness(phases.collections[1], range(6)), [0, 0, 0.88, 0.88, 0, 0], atol=0.01)
    assert_allclose(speed.lines[0].get_ydata(), recording[r"$\speed$"])
    assert {lane.get_xlim() for lane in (ax, switches, phases, speed, score)} == {(-0.5, 5.5)}
    assert {*recording, *MODES, "phase 2", "score"} <= written(ax)


def test_transitions_are_those_of_the_chosen_parent(model):
    ax = dk.plot.transitions(model.net[PHASE], {MODE.name: MODES[1]})
    assert_allclose(ax.images[0].get_array(), CHANGES[:, 1])
    assert {"0.30", "0.70", f"{MODE.name} = {MODES[1]}"} <= written(ax)
    assert_allclose(dk.plot.transitions(model.net[MODE]).images[0].get_array(), [[0, 1], [1, 0]])


@pytest.mark.parametrize("states", [[0, 1], MODES])
def test_a_law_of_durations_meets_the_finished_runs_of_its_state(model, states):
    path = np.repeat([*states, *states, *states], [2, 8, 3, 11, 4, 500])
    ax = dk.plot.durations(model.net[LEFT], {MODE.name: MODES[1]}, paths=[path])
    lengths, probs = ax.lines[0].get_data()
    assert_allclose(probs, stats.poisson.pmf(lengths - 1, 9))
    assert probs.sum() > 0.99
    assert sum(bar.get_height() * bar.get_width() for bar in ax.patches) == pytest.approx(1)
    assert {"2 runs", "Poisson"} <= written(ax)


def test_learning_curves_and_roc_curves(data):
    report = dk.models.hmm(2, 2).compile().fit([{"sensors": data[0]["y"]}], max_iter=4, tol=None)
    ax = dk.plot.learning_curve({r"$\hmm$": report})
    assert_allclose(ax.lines[0].get_xydata(), list(enumerate(report.history, 1)))
    assert r"$\hmm$" in written(ax)
    ax = dk.plot.roc([0, 0, 1, 1], {"fair": [1, 3, 2, 4], "perfect": [1, 2, 3, 4]})
    assert np.trapezoid(*ax.lines[1].get_data()[::-1]) == 0.75
    assert {"fair (AUC 0.75)", "perfect (AUC 1.00)"} <= written(ax)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda m, d: dk.plot.posterior(m.smooth(d)[PHASE][0], PHASE), "the result of `filter`"),
        (lambda m, d: dk.plot.posterior(m.smooth(d), "y"), "no result for 'y'"),
        (lambda m, d: dk.plot.posterior(m.smooth(d), PHASE, 2), "no sequence 2"),
        (lambda m, d: dk.plot.posterior(m.smooth(d), PHASE, path=[0]), "`path` has 1 steps"),
        (lambda m, d: dk.plot.forecast(m.forecast(d, 2, n=2), "y", channel="x"), "has no 'x'"),
        (lambda m, d: dk.plot.scores(np.zeros((3, 2))), "Choose one sequence"),
        (lambda m, d: dk.plot.scores([1, 2], events=(0, 1)), "pairs"),
        (lambda m, d: dk.plot.flight(d), "one recording"),
        (lambda m, d: dk.plot.flight(d[0]), "nothing to draw"),
        (lambda m, d: dk.plot.flight(d[0], sensors=["z"]), "has no 'z'"),
        (lambda m, d: dk.plot.flight({"z": [1, 2]}, sensors=["z"], scores=[1]), "differ in length"),
        (lambda m, d: dk.plot.transitions(m.net[PHASE]), "such as given="),
        (lambda m, d: dk.plot.transitions(dk.Categorical(PHASE)), "has no transitions"),
        (lambda m, d: dk.plot.durations(m.net["y"]), "takes a Countdown"),
        (lambda m, d: dk.plot.learning_curve([1.0, 2.0]), "the report that `fit` returns"),
    ],
)
def test_bad_arguments_are_named_before_a_figure_opens(model, data, draw, message):
    with pytest.raises(dk.DbnkitError, match=message):
        draw(model, data)
    assert not pyplot.get_fignums()


def test_residuals_against_the_normal_and_their_own_past():
    model, rng = dk.models.hmm(1, ["a", "b"]).compile(), np.random.default_rng(0)
    values = rng.normal(size=(2, 200, 2))
    values[:, :, 1] += np.resize([1, -1], 200)
    values[0, 5] = np.nan
    found = model.residuals([{"sensors": each} for each in values])
    quantiles, correlations = dk.plot.residuals(found, channel="b", lags=4).child_axes
    z = values[..., 1]
    assert quantiles.get_ylabel() == "residual of b"
    assert np.allclose(quantiles.lines[1].get_ydata(), np.sort(z[~np.isnan(z)]))
    z = (z - np.nanmean(z)) / np.nanstd(z)
    expected = [np.nanmean(z[:, k:] * z[:, :-k]) for k in range(1, 5)]
    assert np.allclose(correlations.lines[1].get_ydata(), expected)
    with pytest.raises(dk.DataError, match="too few residuals"):
        dk.plot.residuals(model.residuals([{"sensors": values[0, :1]}]))


def test_an_impossible_sequence_is_drawn_blank():
    net = dk.models.hmm(2, 1)
    net["state"].probs = np.eye(2)
    model, sequence = net.compile(), {"sensors": [0.0, 1.0], "state": [0, 1]}
    [path] = model.viterbi([sequence])["state"]
    ax = dk.plot.posterior(model.smooth([sequence]), "state", path=path)
    assert np.isnan(ax.lines[0].get_ydata()).all()
    dk.plot.flight(sequence, sensors=["sensors"], phases=path).figure.canvas.draw()

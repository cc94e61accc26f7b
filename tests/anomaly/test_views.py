"""Views and faults as declared networks: what the defaults see, and the user's own."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dbnkit as dk
from dbnkit.anomaly import Detector, declarations
from dbnkit.anomaly.surprise.families import Family
from dbnkit.anomaly.surprise.method import _checked
from dbnkit.anomaly.surprise.training import Trainer

pytestmark = pytest.mark.filterwarnings("ignore::dbnkit.errors.DbnkitWarning")


def batch(seed, steps=200):
    """A simulated oven heats and cools while its load dries. It is stirred only at the start."""
    rng, done = np.random.default_rng(seed), np.linspace(0, 1, steps)
    noise = rng.normal(size=(4, steps))
    return pd.DataFrame(
        {
            "heat": 100 + 60 * np.sin(np.pi * done) + noise[0],
            "damp": 80 - 70 * done + noise[1],
            "weight": 50 - 20 * done**2 + 0.3 * noise[2],
            "shake": np.where(done < 0.4, 3.0, 0.3) * noise[3],
        }
    )


@pytest.fixture(scope="module")
def fleet():
    return [batch(seed) for seed in range(30)]


@pytest.fixture(scope="module")
def detector(fleet):
    return Detector(phases=1).fit(fleet)


@pytest.fixture(scope="module")
def stirred_late():
    table = batch(100)
    table.loc[140:179, "shake"] = 2 * np.sin(np.arange(40) / 1.5)
    return table


def test_a_value_is_judged_by_what_is_usual_at_its_stage(detector, fleet, stirred_late):
    event = detector.assess(stirred_late).events[0]
    assert event.channels[0] == "shake" and event.view in detector.views_
    assert event.start < 160 < event.end
    assert not Detector(phases=1, views={}).fit(fleet).assess(stirred_late).events


def test_views_are_saved_and_are_followed_live(detector, stirred_late, tmp_path):
    assert set(detector.views_) == {"progress", "operating point"}
    detector.save(tmp_path / "oven.dbn")
    monitor = Detector.load(tmp_path / "oven.dbn").stream()
    live = [monitor.update(row).score for row in stirred_late.to_dict("records")]
    np.testing.assert_allclose(live, detector.assess(stirred_late).steps[0], atol=1e-8)


def test_no_sound_step_is_judged_by_a_state_that_training_never_visited(detector):
    method, fresh = detector._method, [batch(seed) for seed in range(200, 230)]
    view = method.reference.views["operating point"]
    some = replace(view, visited=np.arange(len(view.visited)) % 3 > 0)
    reference = replace(method.reference, views={"some": some})
    for _, steps in reference.read(_checked(reference.model, detector._prepare(fresh[:2])[1])):
        assert some.visited[steps.states["some"]].all()
    assert detector.assess(fresh).flagged.sum() <= 1


@pytest.mark.parametrize("spoilt", [lambda x: x * np.nan, lambda x: 20 * (x / 20).round()])
def test_channels_that_rely_on_a_missing_or_coarse_one_raise_no_alarm(detector, spoilt):
    tables = [table.assign(damp=spoilt(table["damp"])) for table in map(batch, range(300, 306))]
    found, monitor = detector.assess(tables), detector.stream()
    assert not found.flagged.any()
    live = [monitor.update(row).score for row in tables[0].to_dict("records")]
    np.testing.assert_allclose(live, found.steps[0], atol=1e-8)


def test_a_switch_that_falls_silent_is_not_blamed_for_staying_put():
    def with_fan(seed):
        return batch(seed, 100).assign(door=0, fan=np.where(np.arange(100) < 40, "off", "on"))

    options = dk.read(with_fan(0), switches=["door", "fan"]).options
    detector = Detector(phases=1).fit(dk.read(list(map(with_fan, range(30))), options=options))
    stuck, silent = with_fan(106).assign(fan="off"), with_fan(106)
    silent.loc[20:, "fan"] = None
    found, monitor = detector.assess([stuck, silent]), detector.stream()
    assert found.flagged.tolist() == [True, False]
    live = [monitor.update(row).score for row in silent.to_dict("records")]
    np.testing.assert_allclose(live, found.steps[1], atol=1e-8)


def test_an_events_figures_are_true_of_all_its_steps(detector):
    table = batch(102)
    table.loc[80:119, "damp"] = 0.0
    event = detector.assess(table).events[0]
    assert event.channels[0] == "damp"
    assert event.observed[0] == pytest.approx(table["damp"][event.start : event.end].mean(), abs=2)


def test_views_that_explain_nothing_are_left_out():
    noise = np.random.default_rng(0).normal(size=(12, 100, 2))
    assert not Detector(phases=1).fit([{"sensors": each} for each in noise]).views_


def test_a_machine_that_goes_to_and_fro_is_given_no_stages():
    """Otherwise a sound recording with one turn more than the others would run out of them."""
    rng = np.random.default_rng(0)

    def pump(turn):
        fast = np.repeat(np.arange(20) % 2, rng.poisson(turn, 20))[:200]
        return {"sensors": 20 * fast[:, None] + rng.normal(size=(200, 2)), "mode": fast}

    detector = Detector(phases=2).fit([pump(40) for _ in range(30)])
    assert "progress" not in detector.views_
    assert not [event for event in detector.assess([pump(33)]).events if event.view]


def test_a_large_fleets_views_learn_only_from_recordings_found_normal(fleet, monkeypatch):
    monkeypatch.setattr("dbnkit.anomaly.surprise.training.SAMPLE_VALUES", 24 * 200 * 29)
    samples, fit = [], Trainer._fit_views
    monkeypatch.setattr(Trainer, "_fit_views", lambda *a: (samples.append(a[1]), fit(*a)))
    burnt = batch(101)
    burnt.loc[90:130, "heat"] += 60
    Detector(phases=1, views={"stage": declarations.progress}).fit([burnt, *fleet])
    first, last = (
        max(x.max() for each in sample for v, x in each.items() if v.name == "sensors")
        for sample in (samples[0], samples[-1])
    )
    assert last < first


def test_a_user_may_declare_a_view(fleet, stirred_late):
    def stages(sensors):
        stage, values = dk.Discrete("stage", 20, hidden=True), dk.Continuous("values", sensors)
        onward = dk.Categorical(stage, [stage.prev], mask=np.eye(20) + np.eye(20, k=1))
        return dk.DBN(onward, dk.Gaussian(values, [stage]))

    detector = Detector(phases=1, views={"recipe": stages}).fit(fleet)
    assert detector.views_["recipe"].net.hidden[0].size == 20
    event = detector.assess(stirred_late).events[0]
    assert (event.view, event.kind, event.channels[0]) == ("recipe", "swing", "shake")
    moves = abs(stirred_late["shake"].diff(4))[event.start : event.end]
    assert event.gaps[0] == pytest.approx(moves.mean(), rel=0.2)


def test_a_faults_signal_is_its_likelihood_ratio():
    net = declarations.dynamics(2, 2, ["a", "b"])
    rng = np.random.default_rng(0)
    data = [{"mode": np.arange(60) // 15 % 2, "sensors": rng.normal(size=(60, 2))}] * 4
    detector = Detector(model=net, max_iter=2).fit(data)
    reference, chain = detector._method.reference, detector.faults_["phase change"].net["fault"]
    [(_, steps)] = reference.read(_checked(reference.model, detector._prepare(data[:1])[1]))
    moves = chain.probs.detach().numpy()
    belief, expected = moves[0], []
    for rivals in steps.signals[Family("rival", reference.viewed)].T:
        joint = belief * np.exp([0, *rivals])
        belief, expected = joint / joint.sum() @ moves, [*expected, np.log(joint.sum())]
    found = steps.signals[Family("fault", reference.viewed, "phase change")][0]
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_search_for_phases_leaves_room_for_chosen_faults(tmp_path):
    data = [{"sensors": each} for each in np.random.default_rng(0).normal(size=(4, 30, 1))]
    options = {"faults": {"mine": declarations.phase_change}, "max_iter": 1, "restarts": 1}
    detector = Detector(phases="auto", **options).fit(data)
    detector.save(tmp_path / "mine.dbn")
    again = Detector.load(tmp_path / "mine.dbn")
    assert list(again.faults_) == ["mine"]
    np.testing.assert_array_equal(again.score_samples(data), detector.score_samples(data))


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"views": ["hmm"]}, "must map names to functions"),
        ({"views": {"flat": "var"}}, "'flat' must have a hidden discrete variable"),
        ({"faults": {"x": declarations.phase_change}, "phases": 1}, "no two such states"),
        ({"faults": {"x": "hmm"}, "phases": 2}, "of the fault 'x' must be hidden"),
        ({"views": {"x": "hmm"}, "score": "var"}, "Only the surprise score has `views`"),
    ],
)
def test_a_view_or_a_fault_that_cannot_serve_is_refused(fleet, options, complaint):
    with pytest.raises(dk.DeclarationError, match=complaint):
        Detector(max_iter=1, **options).fit(fleet[:3])

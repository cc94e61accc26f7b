import copy

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from numpy.testing import assert_allclose

import dbnkit as dk
from tests.enumeration import Enumeration, log, prefix
from tests.networks import cases, known_sms_var, observed, steps_of


def enumerated(net, sequence):
    """Every completion of the sequence, weighed by its soft evidence."""
    soft = {name: x.likelihoods for name, x in sequence.items() if isinstance(x, dk.Soft)}
    oracle = Enumeration(net, sequence | {name: np.full(len(x), -1) for name, x in soft.items()})
    for name, rows in soft.items():
        logs = log(np.nan_to_num(rows, nan=1))
        oracle.log_probs += [logs[range(len(rows)), path[name]].sum() for path in oracle.paths]
    return oracle


def assert_exact(net, data):
    model = net.compile()
    smoothed, filtered, best = model.smooth(data), model.filter(data), model.viterbi(data)
    for i, sequence in enumerate(data):
        oracle, stream = enumerated(net, sequence), model.stream(lag=1)
        updates = [stream.update(step) for step in steps_of(sequence)]
        totals = smoothed.log_likelihood[i], model.log_predictive(data)[i].sum()
        assert_allclose([*totals, stream.log_likelihood], oracle.log_likelihood, atol=1e-9)
        if np.isfinite(oracle.log_likelihood):
            assert best.log_prob[i].item() == pytest.approx(oracle.log_probs.max())
            for name in smoothed:
                assert_allclose(smoothed[name][i], oracle.smoothed(name), atol=1e-9)
            for t, update in enumerate(updates):
                so_far = enumerated(net, prefix(sequence, t + 1))
                for name in update:
                    expected = so_far.joint((name, t))
                    assert_allclose([update[name], filtered[name][i][t]], [expected] * 2, atol=1e-9)


@pytest.fixture(scope="module")
def truth():
    net = dk.models.hmm(2, 1)
    net["state"].probs, net["sensors"].mean = [[0.9, 0.1], [0.2, 0.8]], [[0], [2]]
    return net


@pytest.fixture(scope="module")
def noisy(truth):
    """Samples whose states were read wrongly one time in five."""
    samples, rng = truth.compile().sample(4, 40, seed=0), np.random.default_rng(0)
    return [
        {"sensors": each["sensors"], "read": each["state"].numpy() ^ (rng.random(40) < 0.2)}
        for each in samples
    ]


CONFUSION = np.array([[0.8, 0.2], [0.2, 0.8]])


def softened(data):
    return dk.Sequences(
        {"sensors": each["sensors"], "state": dk.Soft(CONFUSION.T[each["read"]])} for each in data
    )


def test_hidden_and_held_variables_agree_with_enumeration(any_backend):
    net, rng = dk.models.sms_var(2, 2, 1), np.random.default_rng(0)
    net["sensors"].weights = [[[0.9]], [[-0.5]]]
    phases = dk.Soft([[0.3, 2], [np.nan, np.nan], [0, 0.5], [1, 4]])
    modes = dk.Soft([[1, 0], [0.2, 0.7], [1, 1], [0, 1]])
    sensors = rng.normal(size=(4, 1))
    data = [{"mode": mode, "phase": phases, "sensors": sensors} for mode in (modes, [0, 0, 1, 1])]
    assert_exact(net, data)


@pytest.mark.slow
@settings(
    max_examples=40,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(cases(budget=200))
def test_random_networks_agree_with_enumeration(case):
    (net, data), rng = case, np.random.default_rng(0)
    variable = rng.choice([cpd.child for cpd in net if isinstance(cpd.child, dk.Discrete)])
    for sequence in data:
        steps = len(next(iter(sequence.values())))
        sequence[variable.name] = dk.Soft(rng.exponential(size=(steps, variable.size)))
    assert_exact(net, data)


def test_one_hot_rows_are_labels_and_rows_of_ones_are_missing():
    model = known_sms_var().compile()
    [plain] = observed(model.net, model.sample(1, 20, seed=0))
    plain["mode"][[3, 9]] = -1
    rows = torch.eye(4)[plain["mode"]]
    rows[3], rows[9] = 1, torch.nan
    first, second = model.smooth([plain, plain | {"mode": dk.Soft(rows)}])["phase"]
    assert_allclose(first, second, atol=1e-14)


def test_it_equals_a_child_with_those_likelihoods(truth, noisy, tmp_path):
    state = truth.variable("state")
    reading = dk.Categorical(dk.Discrete("read", 2), [state], CONFUSION).freeze()
    soft, hard = copy.deepcopy(truth).compile(), dk.DBN(*copy.deepcopy(truth), reading).compile()
    data, options = softened(noisy), {"max_iter": 3, "restarts": 1}
    report = soft.fit(data, **options, checkpoint=tmp_path / "fit")
    assert report.log_likelihood == pytest.approx(hard.fit(noisy, **options).log_likelihood)
    with pytest.raises(dk.ModelFileError, match="differs in: data"):
        other = [each | {"read": 1 - each["read"]} for each in noisy]
        soft.fit(softened(other), **options, checkpoint=tmp_path / "fit")
    for query in (
        lambda model, data: model.predict(data)["state"],
        lambda model, data: model.sample_posterior(data, 3, seed=0)["state"],
        lambda model, data: model.forecast(data, 3, n=5)["state"],
    ):
        assert_allclose(query(soft, data), query(hard, noisy), atol=1e-9)
    assert data[1:3].lengths == [40, 40] and "state_1" in data.to_frame()


def test_a_stream_of_several_sequences(truth, noisy):
    model, data = truth.compile(backend="torch"), softened(noisy)
    stream = model.stream(n=len(data))
    for t in range(40):
        step = {name: np.stack([each[t] for each in data[name]]) for name in data.names}
        stream.update(step | {"state": dk.Soft(step["state"])})
    assert_allclose(stream.log_likelihood, model.filter(data).log_likelihood)


@pytest.mark.slow
def test_a_fit_on_dask(truth, noisy):
    distributed = pytest.importorskip("distributed")
    data, options = softened(noisy), {"max_iter": 3, "restarts": 1}
    alone = copy.deepcopy(truth).compile().fit(data, **options)
    with distributed.Client(processes=False, n_workers=2, dashboard_address=None) as client:
        shared = copy.deepcopy(truth).compile().fit(data, **options, client=client)
    assert_allclose(shared.history, alone.history)


@pytest.mark.parametrize(
    ("name", "rows", "message"),
    [
        ("u", [[1, 2]], "an input has no CPD"),
        ("y", [[1]], "a continuous variable has no states"),
        ("left", [[1, 2]], "an observed counter"),
        ("s", [[1, 2, 3]], r"shape \[1, 3\] in sequence 0; it must be \[steps, 2\]"),
        ("s", [[-0.1, -2.3]], "likelihoods, not logs"),
        ("s", [[0, 0]], r"\[0.0, 0.0\] at step 0"),
        ("s", [[np.nan, 1]], "A whole row"),
        ("s", [[1, 2]] * 2, "differ in length"),
    ],
)
def test_what_cannot_be_served_is_refused(name, rows, message):
    u, s, left = dk.Discrete("u", 2), dk.Discrete("s", 2), dk.Counter("left")
    net = dk.DBN(
        dk.Hold(dk.Categorical(s, [u]), left),
        dk.Countdown(left, dk.durations.Poisson()),
        dk.Gaussian(dk.Continuous("y", 1), [s]),
        inputs=[u],
    )
    with pytest.raises(dk.DataError, match=message):
        net.compile().smooth([{"u": [0], "s": [0], "y": [0.0], name: dk.Soft(rows)}])

"""Discrete networks agree with pgmpy, and survive the trip there and back."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from pgmpy.factors.discrete import TabularCPD
from pgmpy.inference import DBNInference, VariableElimination
from pgmpy.models import DynamicBayesianNetwork

import dbnkit as dk
from dbnkit.network.variables import is_derived, state_values
from tests.networks import cases, observed, randomise, rows
from tests.test_random_networks import EXACT, seeded

SKY, COAT = ["sun", "cloud", "rain"], ["off", "on"]
tabular_cases = cases(continuous=False).filter(
    lambda case: not any(map(is_derived, case[0].variables.values()))
)


def evidence_of(sequence):
    """For each step, its known values by node."""
    steps = enumerate(zip(*(values.tolist() for values in sequence.values()), strict=True))
    return [{(n, t): x for n, x in zip(sequence, row, strict=True) if x != -1} for t, row in steps]


def eliminate(static, sequence):
    """The log-likelihood by the chain rule, and a function that gives a node's posterior."""
    oracle, known, total = VariableElimination(static), {}, 0.0
    for step in filter(None, evidence_of(sequence)):
        joint = oracle.query(list(step), known, show_progress=False)
        total += np.log(joint.values[tuple(joint.name_to_no[n][step[n]] for n in joint.variables)])
        known |= step

    def posterior(node):
        if node in known:
            return np.array(static.states[node]) == known[node]
        return oracle.query([node], known, show_progress=False).values

    return total, posterior


def input_term(net, sequence):
    """What the inputs' uniform tables add to pgmpy's log-likelihood."""
    return -sum(len(sequence[v.name]) * np.log(v.size) for v in net.inputs)


def table(node, probs, evidence=(), **names):
    """A TabularCPD from probabilities in dbnkit's layout."""
    probs = np.asarray(probs)
    states = {n: names[n[0]] for n in (node, *evidence) if n[0] in names}
    values = probs.reshape(-1, probs.shape[-1]).T
    return TabularCPD(node, len(values), values, list(evidence), probs.shape[:-1], states)


def weather(**changes):
    """An HMM as pgmpy's users write it, with the emission in slice 0 only."""
    names = {"sky": SKY, "coat": COAT}
    moves = [[0.8, 0.15, 0.05], [0.2, 0.6, 0.2], [0.0, 0.3, 0.7]]
    tables = {
        "start": table(("sky", 0), [0.5, 0.3, 0.2], **names),
        "move": table(("sky", 1), moves, [("sky", 0)], **names),
        "emit": table(("coat", 0), [[0.9, 0.1], [0.6, 0.4], [0.1, 0.9]], [("sky", 0)], **names),
    }
    dbn = DynamicBayesianNetwork([(("sky", 0), ("sky", 1)), (("sky", 0), ("coat", 0))])
    dbn.add_cpds(*(each for each in (tables | changes).values() if each is not None))
    return dbn


@seeded(30)
@given(tabular_cases)
def test_random_networks_agree_with_variable_elimination(case):
    net, data = case
    smoothed = net.compile().smooth(data)
    for i, sequence in enumerate(data):
        length = len(evidence_of(sequence))
        static = dk.interop.unroll(net, length)
        assert static.check_model()
        total, posterior = eliminate(static, sequence)
        assert_allclose(smoothed.log_likelihood[i], total - input_term(net, sequence), **EXACT)
        for name in smoothed:
            expected = [posterior((name, time)) for time in range(length)]
            assert_allclose(smoothed[name][i], expected, **EXACT)


@seeded(20)
@given(tabular_cases.filter(lambda case: case[0].order <= 1))
def test_random_networks_survive_a_round_trip(case):
    net, data = case
    dbn = dk.interop.to_pgmpy(net)
    assert dbn.check_model()
    assert len(dbn.cpds) == 2 * len(net.variables)
    back = dk.interop.from_pgmpy(dbn, hidden=[variable.name for variable in net.hidden])
    for name, variable in net.variables.items():
        assert state_values(back.variables[name]) == state_values(variable)
    expected = net.compile().log_likelihood(data).detach()
    found = back.compile().log_likelihood(data).detach().numpy()
    assert_allclose(found - [input_term(net, each) for each in data], expected, **EXACT)


@pytest.mark.parametrize("hidden", [(), ("a",), ("a", "b")])
def test_an_import_agrees_with_pgmpys_own_two_slices(hidden):
    # Parents of unlike sizes in unlike orders, and tables that differ between the slices.
    rng, sizes = np.random.default_rng(0), {"a": 2, "b": 3, "c": 4}
    parents = {
        ("a", 0): [],
        ("a", 1): [],
        ("b", 0): [("a", 0)],
        ("b", 1): [("c", 0), ("a", 1), ("b", 0)],
        ("c", 0): [("a", 0), ("b", 0)],
        ("c", 1): [("b", 1), ("a", 1)],
    }
    dbn = DynamicBayesianNetwork([(p, node) for node in parents for p in parents[node]])
    for node, evidence in parents.items():
        dbn.add_cpds(table(node, rows(rng, *(sizes[n] for n, _ in (*evidence, node))), evidence))
    model = dk.interop.from_pgmpy(dbn, hidden).compile()
    sequence = observed(model.net, model.sample(1, 2, seed=0))[0]
    known = {f"{n}_{t}": x for step in evidence_of(sequence) for (n, t), x in step.items()}
    joint = VariableElimination(dbn.get_constant_bn()).query(list(known), show_progress=False)
    assert_allclose(model.log_likelihood([sequence]).item(), np.log(joint.get_value(**known)))
    assert set(dk.interop.to_pgmpy(model).edges) == set(dbn.edges)
    assert dk.check(model)


def test_an_export_runs_in_pgmpys_dynamic_inference():
    state, symbol = dk.Discrete("state", 3, hidden=True), dk.Discrete("symbol", 2)
    net = dk.DBN(dk.Categorical(state, [state.prev]), dk.Categorical(symbol, [state]))
    sequence = {"symbol": np.array([0, 1, 1, 0])}
    expected = randomise(net, 0, 1.0).compile().filter([sequence])["state"][0][3]
    known = {node: x for step in evidence_of(sequence) for node, x in step.items()}
    found = DBNInference(dk.interop.to_pgmpy(net)).forward_inference([("state", 3)], known)
    assert_allclose(found["state", 3].values, expected, **EXACT)


def test_import_fit_and_export():
    truth = dk.interop.from_pgmpy(weather(), hidden=["sky"])
    assert truth.variables["sky"] == dk.Discrete("sky", SKY, hidden=True)
    data = observed(truth, truth.compile().sample(20, 50, seed=0))
    vague = table(("coat", 0), [[0.6, 0.4], [0.5, 0.5], [0.4, 0.6]], [("sky", 0)], coat=COAT)
    dbn = weather(emit=vague)
    model = dk.interop.from_pgmpy(dbn, hidden="sky").compile()
    report = model.fit(data, max_iter=60)
    assert report.log_likelihood > truth.compile().log_likelihood(data).sum() - 1

    fitted = dk.interop.to_pgmpy(model)
    assert fitted.check_model()
    assert fitted.states["sky", 1] == SKY
    assert fitted.get_cpds(("sky", 1)).values[0, 2] == 0
    for time in (0, 1):
        assert_allclose(fitted.get_cpds(("coat", time)).values.T, model.net["coat"].probs)
    assert_allclose(dbn.get_cpds(("coat", 0)).values[0], [0.6, 0.5, 0.4])


def test_states_are_matched_by_name():
    emit = [[0.1, 0.9], [0.9, 0.1], [0.6, 0.4]]
    shuffled = table(("coat", 0), emit, [("sky", 0)], sky=["rain", "sun", "cloud"], coat=COAT)
    first, second = (dk.interop.from_pgmpy(each) for each in (weather(emit=shuffled), weather()))
    assert_allclose(first["coat"].probs, second["coat"].probs)


def test_a_sum_that_only_pgmpy_accepts_is_rescaled():
    dbn = weather(start=table(("sky", 0), [0.33, 0.33, 0.335], sky=SKY))
    assert dbn.check_model()
    with pytest.warns(dk.DbnkitWarning, match=r"\('sky', 0\) sums to 0.995"):
        net = dk.interop.from_pgmpy(dbn)
    assert_allclose(net["sky"].initial, np.array([0.33, 0.33, 0.335]) / 0.995)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": None}, r"\('sky', 0\) has no TabularCPD"),
        ({"move": None}, r"\('sky', 1\) has no TabularCPD"),
        ({"emit": None}, "'coat' has no TabularCPD"),
        ({"start": table(("sky", 0), [0.5, 0.3, 0.1])}, r"\('sky', 0\) sums to 0.9.*normalize"),
        ({"emit": table(("coat", 0), [0.5, 0.5])}, r"\('coat', 0\).*parents in the graph"),
        ({"emit": table(("coat", 0), np.eye(2), [("sky", 0)])}, r"\('coat', 0\).*state_names"),
    ],
)
def test_a_faulty_import_names_the_table(changes, message):
    with pytest.raises(dk.DeclarationError, match=message):
        dk.interop.from_pgmpy(weather(**changes))


def test_wrong_arguments():
    net = dk.interop.from_pgmpy(weather())
    for call, message in [
        (lambda: dk.interop.from_pgmpy(weather(), [("sky", 0)]), "without a slice"),
        (lambda: dk.interop.from_pgmpy(net), "DynamicBayesianNetwork, not a DBN"),
        (lambda: dk.interop.to_pgmpy(weather()), "dbnkit DBN or Model"),
        (lambda: dk.interop.unroll(net, 0), "`steps`"),
    ]:
        with pytest.raises(dk.DeclarationError, match=message):
            call()


def test_a_refused_export_names_the_cpd_and_the_cure():
    a, x, left = dk.Discrete("a", 2), dk.Continuous("x", 1), dk.Counter("left")
    held = dk.Hold(dk.Categorical(a, [a.prev]), left), dk.Countdown(left, dk.durations.Poisson())
    refusals = [
        (dk.DBN(dk.Gaussian(x)), r"Gaussian\(x\[t\]\).*Bin it"),
        (dk.DBN(dk.Softmax(a, [x]), inputs=[x]), "Softmax.*'x' is continuous"),
        (dk.DBN(*held), "Hold.*hidden=True and a limit"),
    ]
    exports = dk.interop.to_pgmpy, lambda net: dk.interop.unroll(net, 1)
    for export, (net, message) in itertools.product(exports, refusals):
        with pytest.raises(dk.DeclarationError, match=message):
            export(net)
    with pytest.raises(dk.DeclarationError, match=r"a\[t-2\].*unroll"):
        dk.interop.to_pgmpy(dk.DBN(dk.Categorical(a, [a.lag(2)])))
    long = dk.Counter("long", 20_000, hidden=True)
    with pytest.raises(dk.TooLargeError, match=r"Countdown.*400,000,000 entries"):
        dk.interop.to_pgmpy(dk.DBN(dk.Countdown(long, dk.durations.Geometric())))

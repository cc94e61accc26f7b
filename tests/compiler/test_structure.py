import itertools
import linecache
import re
import traceback

import networkx as nx
import numpy as np
import pytest
import torch
from dbnkit.models import coupled_hmm, factorial_hmm, hmm, hsmm, sms_var
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import stats

import dbnkit as dk
from dbnkit.compiler.codegen import torch_source
from tests.enumeration import Enumeration, filtered
from tests.networks import cases, gallery_model, observed, randomise, rows
from tests.test_random_networks import assert_offline_queries_exact, seeded

A, B = dk.Discrete("a", 2, hidden=True), dk.Discrete("b", 3, hidden=True)
SEEN, Y = dk.Discrete("seen", 2), dk.Continuous("y", 1)


@pytest.mark.parametrize(
    "parents",
    [
        {A: [A.prev], B: [B.prev, A], SEEN: [B]},
        {A: [], B: [A.prev], SEEN: [B]},
        {A: [A.prev], B: [B.prev], SEEN: [A], Y: [B]},
        {A: [], B: [A], SEEN: [A, B]},
        {SEEN: [SEEN.prev], Y: [SEEN]},
        {A: [A.lag(2)], SEEN: [A.lag(3), SEEN.lag(2)]},
    ],
    ids=["chained", "no self edge", "unconnected", "static", "nothing hidden", "long lags"],
)
def test_small_structures_equal_enumeration(parents):
    cpds = [(dk.Gaussian if v == Y else dk.Categorical)(v, given) for v, given in parents.items()]
    net = randomise(dk.DBN(*cpds), 0, spread=1)
    model = net.compile()
    data = observed(net, model.sample(3, [4, 1, 3], seed=0))
    assert_offline_queries_exact(model, data, [Enumeration(net, sequence) for sequence in data])
    for name, beliefs in model.filter(data).items():
        assert_allclose(beliefs[0], filtered(net, data[0], name), atol=1e-12)


def test_the_order_of_parents_does_not_matter():
    table, data = rows(np.random.default_rng(0), 2, 3, 2), [{"seen": [0, 1, 1, 0]}]
    results = []
    for given_, probs in (([A, B], table), ([B, A], table.transpose(1, 0, 2))):
        chains = randomise(dk.DBN(dk.Categorical(A, [A.prev]), dk.Categorical(B, [B.prev])), 0)
        results.append(dk.DBN(*chains, dk.Categorical(SEEN, given_, probs)).compile().smooth(data))
    assert_allclose(results[0].joint(A, B)[0], results[1].joint(A, B)[0])
    with pytest.raises(dk.DeclarationError, match=r"shape \[2, 3, 2\]; it must be \[3, 2, 2\]"):
        dk.Categorical(SEEN, [B, A], table)


@pytest.mark.parametrize("step", [1, 2])
def test_an_input_forces_a_switch_at_its_own_step(step):
    push = dk.Discrete("push", 2)
    flips = dk.Categorical(A, [push, A.prev], [np.eye(2), 1 - np.eye(2)], initial=[1, 0])
    model = dk.DBN(flips, inputs=[push]).compile()
    inputs, expected = {"push": np.arange(3) == step}, (np.arange(3) >= step).tolist()
    assert model.viterbi([inputs])["a"][0].tolist() == expected
    assert model.smooth([inputs])["a"][0][:, 1].tolist() == expected
    assert model.sample(1, 3, inputs=inputs)[0]["a"].tolist() == expected


def semi_markov(law, limit, changes, mean):
    state = dk.Discrete("state", len(changes), hidden=True)
    left = dk.Counter("left", limit, hidden=True)
    return dk.DBN(
        dk.Hold(dk.Categorical(state, [state.prev], changes), until=left),
        dk.Countdown(left, law, [state]),
        dk.Gaussian(dk.Continuous("sensors", 1), [state], mean),
    )


@pytest.mark.parametrize("limit", [2, 7])
def test_geometric_durations_make_a_plain_hmm(limit):
    stop, mean = np.array([0.05, 0.3, 0.1]), [0, 1, 2]
    changes = np.array([[0, 0.3, 0.7], [0.5, 0, 0.5], [0.9, 0.1, 0]])
    plain = hmm(3, 1)
    plain["state"].probs, plain["sensors"].mean = np.diag(1 - stop) + stop[:, None] * changes, mean
    data = observed(plain, plain.compile().sample(2, 150, seed=0))
    semi = semi_markov(dk.durations.Geometric(stop), limit, changes, mean)
    one, other = (net.compile().smooth(data) for net in (plain, semi))
    assert_allclose(one.log_likelihood, other.log_likelihood, rtol=1e-12)
    assert_allclose(one["state"][0], other["state"][0], atol=1e-12)


def test_past_the_limit_the_hazard_stays_and_the_mass_is_reported():
    law = stats.poisson(3, loc=1)
    net = semi_markov(dk.durations.Poisson(3), 5, 1 - np.eye(2), [0, 0])
    model, hazard = net.compile(), law.pmf(5) / law.sf(4)
    for length, chance in ((4, law.pmf(4)), (5, law.pmf(5)), (9, law.pmf(5) * (1 - hazard) ** 4)):
        run = {"state": [0] * length + [1], "sensors": np.full(length + 1, np.nan)}
        assert model.log_likelihood([run]).exp().item() == pytest.approx(chance / 2)
    assert_allclose(net["left"].tail_mass, law.sf(5))
    report = model.fit([{"sensors": np.sin(np.arange(40))}], max_iter=1)
    assert_allclose(report.diagnostics["left"]["tail_mass"], net["left"].tail_mass)
    assert "left tail mass" in repr(report)


def test_a_hidden_counter_costs_in_proportion_to_its_limit():
    short, long = (hsmm(20, 1, limit).compile().plan for limit in (100, 1000))
    assert long.operations < 10.5 * short.operations
    assert long.operations < 10 * 20 * 1000
    assert long.peak_bytes == 20 * 1000 * 8


def test_chains_stay_factored():
    plan = factorial_hmm(6, 2, chains=4).compile().plan
    assert [len(clique) for clique in plan.cliques] == [5] * 4
    assert plan.operations < 5 * 6**5


def test_a_function_is_never_a_table():
    clock = dk.Discrete("clock", 500, hidden=True)
    ticks = dk.Deterministic(clock, [clock.prev], lambda now: (now + 1) % 500)
    model = dk.DBN(ticks, dk.Gaussian(Y, [clock])).compile()
    assert model.plan.peak_bytes == 500 * 8
    assert "semiring.scatter" in model.source
    assert "semiring.gather" in model.source


@pytest.mark.parametrize("states", [2, 3, 10])
def test_twenty_coupled_chains_are_refused(states):
    with pytest.raises(
        dk.TooLargeError, match=r"clique \{chain_0\[t\], .*chain_19\[t\]\} takes .* bytes"
    ):
        coupled_hmm(states, 20, chains=20).compile()


def test_a_sequence_too_long_for_the_limit_is_refused():
    with pytest.raises(dk.TooLargeError, match="sequence 0, of 100,000 steps"):
        hmm(10, 1).compile(memory_limit=10**6).smooth([{"sensors": np.zeros(100_000)}])


NAMES = [
    "class",
    "a b",
    "a_b",
    "torch",
    "ring",
    "高度",
    "ﬁ",
    "fi",
    "0",
    "\"'\n); raise SystemExit #\\",
    "\0",
]


def test_any_name_works_and_none_runs(tmp_path):
    def declare(names):
        first, second = (dk.Discrete(name, 2, hidden=True) for name in names[:2])
        cpds = [dk.Categorical(first, [first.prev]), dk.Categorical(second, [second.prev, first])]
        return randomise(dk.DBN(*cpds, dk.Gaussian(dk.Continuous(names[2], 1), [second])), 0)

    expected = declare("xyz").compile().smooth([{"z": [1, 2, 3]}])["x"][0]
    for names in zip(NAMES, NAMES[1:] + NAMES, NAMES[2:] + NAMES, strict=False):
        declare(names).compile().save(tmp_path / "model.dbn")
        model = dk.load(tmp_path / "model.dbn")
        assert_allclose(model.smooth([{names[2]: [1, 2, 3]}])[names[0]][0], expected)
        assert "raise SystemExit" not in model.source
        compile(model.source, "source", "exec")


@seeded(60)
@given(cases())
def test_the_junction_tree_is_one(case):
    net, _ = case
    model = net.compile()
    tree = model.junction_tree
    assert nx.is_tree(tree)
    for name in set().union(*tree):
        assert nx.is_connected(tree.subgraph(clique for clique in tree if name in clique))
    for first, second, separator in tree.edges(data="separator"):
        assert separator == first & second
    assert not any(one <= other for one, other in itertools.permutations(tree, 2))
    for cpd in (cpd for cpd in net if cpd.until is None and not isinstance(cpd, dk.Countdown)):
        family = {repr(ref) for ref in (*cpd.parents, cpd.child.lag(0)) if ref.variable.hidden}
        assert any(family <= clique for clique in tree)
    assert any(set(model.plan.interface) <= clique for clique in tree)


def test_the_source_is_what_runs_and_shows_in_tracebacks(monkeypatch):
    model = sms_var(3, 2, 1).compile()
    monkeypatch.setattr(type(model.engine.sum), "sum", lambda *_: 1 / 0)
    monkeypatch.setattr(type(model.engine.sum), "mass", lambda _, message: message.sum(0))
    with pytest.raises(ZeroDivisionError) as caught:
        model.filter([{"mode": [0, 1, 2], "sensors": [1, 2, 3]}])
    [frame] = [f for f in traceback.extract_tb(caught.tb) if f.filename.startswith("<dbnkit")]
    assert re.match(r"without_phase_prev = semiring.sum", frame.line)
    assert "".join(linecache.getlines(frame.filename)) in model.source
    assert "# clique {phase[t-1], phase[t]}" in model.source


def test_bad_compile_options():
    for options, message in (
        ({"passes": ["fast"]}, "no pass 'fast'"),
        ({"dtype": torch.int64}, "dtype"),
        ({"device": "abacus"}, "'abacus' cannot be used"),
    ):
        with pytest.raises(dk.DeclarationError, match=message):
            hmm(2, 1).compile(**options)


@pytest.mark.parametrize("name", ["hmm", "hsmm", "sms_var"])
def test_smoothing_complete_data_needs_no_code_that_compile_has_not_emitted(name, monkeypatch):
    model = gallery_model(name).compile(backend="torch")
    data = observed(model.net, model.sample(2, 60, seed=0))
    monkeypatch.setattr(torch_source, "define", lambda f: pytest.fail(f"{f.name} came late."))
    assert model.smooth(data).log_likelihood.isfinite().all()

"""One set of checks that any CPD or model can be run through."""

from __future__ import annotations

import copy
import tempfile
import warnings
from collections.abc import Callable
from functools import cached_property
from pathlib import Path

import torch
from torch import Tensor

from dbnkit.cpds.autoregression import VARGaussian
from dbnkit.cpds.base import CPD
from dbnkit.cpds.categorical import Categorical
from dbnkit.cpds.countdown import Countdown
from dbnkit.cpds.durations import Geometric
from dbnkit.cpds.hold import Hold
from dbnkit.cpds.parameters.constrained import Constrained
from dbnkit.cpds.rate_matrix import RateMatrix
from dbnkit.data.sequences import Sequences, along_time
from dbnkit.errors import CoherenceError, DbnkitWarning
from dbnkit.learning.coordinates import free_parameters
from dbnkit.learning.em import iterate, learners
from dbnkit.learning.state_space import climbing
from dbnkit.learning.training_set import TrainingSet
from dbnkit.model import Model
from dbnkit.network import randomness
from dbnkit.network.checking import check_data
from dbnkit.network.dbn import DBN
from dbnkit.network.values import decode
from dbnkit.network.variables import Continuous, Counter, Discrete, Variable, is_derived
from dbnkit.runtime.state_space.diffuse import narrow_starts
from dbnkit.storage import load


def check(subject: CPD | DBN | Model, *, seed: int = 0) -> list[str]:
    """Test that a CPD's or a model's sampler, density, queries, M-step and file all agree.

    It works on a copy, with random values for the parameters that nobody chose. A lone CPD is
    given random parents. A continuous density that is off by a constant goes unnoticed.

    Returns:
        The statements that were checked.

    Raises:
        CoherenceError: It lists each statement that does not hold, with what was found.
    """
    subject = copy.deepcopy(subject.net if isinstance(subject, Model) else subject)
    failures = []
    with randomness.seeded(seed, subject), warnings.catch_warnings():
        warnings.simplefilter("ignore", DbnkitWarning)
        trial = _Trial(subject if isinstance(subject, DBN) else _surround(subject))
        for statement, test in _CHECKS.items():
            try:
                test(trial)
            except Exception as error:
                failures.append(f"- {statement}: {error}")
                if test is _Trial.samples_are_possible:
                    break
    if failures:
        raise CoherenceError("\n".join([f"For {subject!r}, these do not hold:", *failures]))
    return list(_CHECKS)


class _Trial:
    """A model at random parameters, and data drawn from it."""

    def __init__(self, net: DBN) -> None:
        self.net, self.model = net, net.compile(backend="torch")
        if space := self.model.engine.state_space:  # samples from a diffuse start cost digits
            narrow_starts(space)
        with torch.no_grad():
            for parameter in (s for s in net.modules() if isinstance(s, Constrained) and s.unset):
                width = max(parameter.raw.shape[-1:], default=1)
                parameter.raw.add_(
                    0.4
                    * randomness.normal(*parameter.raw.shape).to(parameter.raw)
                    / max(width, 1) ** 0.5
                )

    @cached_property
    def complete(self) -> Sequences:
        """Samples with their hidden variables."""
        lengths = [1, 2, self.net.order + 7, *[self.net.order + 40] * 100]
        inputs = [
            {v.name: self._any_input(v, length) for v in self.net.inputs} for length in lengths
        ]
        return self.model.sample(len(lengths), lengths, _new_seed(), inputs=inputs)

    @cached_property
    def observed(self) -> Sequences:
        hidden = [variable.name for variable in self.net.hidden]
        return self.complete[:5].drop(*hidden[len(hidden) == len(self.net.variables) :])

    def samples_are_possible(self) -> None:
        scores = self.model.log_likelihood(self.complete)
        _require(scores.isfinite().all(), f"a sample has log-likelihood {scores.min():.4g}")

    def tables_sum_to_one(self) -> None:
        for cpd in self.net.modules():
            if isinstance(cpd, CPD) and isinstance(cpd.child, Discrete) and cpd.until is None:
                parents = [self._any_values(v, 50) for v, _ in cpd.parents]
                total = cpd.log_prob(
                    torch.arange(cpd.child.states, device="cpu")[:, None], *parents
                ).logsumexp(0)
                _close(total.exp(), torch.ones_like(total), f"the sums of {cpd!r}")

    def sampler_matches_density(self) -> None:
        # If it does, twice what fitting gains on the truth is at most chi-squared (Wilks).
        from scipy.stats import chi2

        fitted = self._copy()
        before = float(fitted.log_likelihood(self.complete).detach().sum())
        gain = fitted.fit(self.complete, max_iter=3).log_likelihood - before
        bound = chi2.isf(1e-6, max(free_parameters(self.net), 1))
        _require(gain < bound, f"other parameters fit its own samples better by {gain:,.1f} nats")

    def passes_change_nothing(self) -> None:
        plain = self.net.compile(passes=(), backend="torch")
        alone = torch.cat([plain.log_likelihood([sequence]) for sequence in self.observed])
        _close(self.model.log_likelihood(self.observed), alone, "the likelihoods")
        fast, slow = self.model.smooth(self.observed), plain.smooth(self.observed)
        for name in fast:
            _close(torch.cat(fast[name]), torch.cat(slow[name]), f"the posteriors of {name!r}")

    def queries_agree(self) -> None:
        sequence = along_time(self.observed[2], self.observed.static, self.observed.lengths[2])
        filtered, smoothed = self.model.filter([sequence]), self.model.smooth([sequence])
        stream = self.model.stream()
        steps = zip(*sequence.values(), strict=True)
        updates = [stream.update(dict(zip(sequence, step, strict=True))) for step in steps]
        _close(stream.log_likelihood, smoothed.log_likelihood[0], "the streamed likelihoods")
        for name in filtered:
            streamed = torch.stack([update[name] for update in updates])
            static = self.net.variables[name].static
            last, whole = smoothed[name][0], streamed[-1] if static else streamed
            _close(whole, filtered[name][0], f"the streamed beliefs in {name!r}")
            _close(last if static else last[-1], streamed[-1], f"the last beliefs in {name!r}")

    def viterbi_scores_its_path(self) -> None:
        best = self.model.viterbi(self.observed)
        labelled = [{**s, **{n: best[n][i] for n in best}} for i, s in enumerate(self.observed)]
        _close(best.log_prob, self.model.log_likelihood(labelled), "the paths' scores")
        truth = self.model.log_likelihood(self.complete[: len(labelled)])
        _require((best.log_prob >= truth - 1e-6).all(), "the sampled path scores higher")

    def statistics_give_the_gradient(self) -> None:
        # Fisher's identity. A CPD with statistics of its own need not be able to score them.
        cpds = learners(self.net)
        opaque = (
            type(c).statistics is not CPD.statistics
            for c in cpds
            if type(c).expected_log_prob is CPD.expected_log_prob
        )
        if not cpds or any(opaque) or not self._em_is_exact():
            return
        training_set = TrainingSet(self.model.engine, *check_data(self.net, self.observed))
        bound = sum(c.expected_log_prob(s) for c, s in training_set.expect(cpds)[1].items())
        parameters = [p for p in self.net.parameters() if p.requires_grad]
        expected, found = (
            torch.autograd.grad(total, parameters, materialize_grads=True)  # type: ignore[arg-type]
            for total in (self.model.log_likelihood(self.observed).sum(), bound)
        )
        for first, second in zip(expected, found, strict=True):
            _close(first, second, "the gradients")

    def em_climbs(self) -> None:
        report = self._copy().fit(self.observed, max_iter=4, tol=None)
        _require(report.stop != "decreased", f"the objective went {report.history}")

    def file_keeps_everything(self) -> None:
        with tempfile.TemporaryDirectory() as folder:
            self.model.save(Path(folder) / "model.dbn")
            loaded = load(Path(folder) / "model.dbn", classes=map(type, self.net.modules()))
        _close(loaded(self.observed), self.model(self.observed), "the likelihoods")

    def _any_values(self, variable: Variable, count: int) -> Tensor:
        if isinstance(variable, Continuous):
            chains = (cpd for cpd in self.net.modules() if isinstance(cpd, RateMatrix))
            values = randomness.normal(count, variable.size)
            return values.abs() if any(c.elapsed.variable == variable for c in chains) else values
        return randomness.integers(variable.size, count)

    def _any_input(self, variable: Variable, length: int) -> Tensor:
        values = self._any_values(variable, 1 if variable.static else length)
        return values if isinstance(variable, Continuous) else decode(variable, values)

    def _em_is_exact(self) -> bool:
        space = self.model.engine.state_space
        return not space or climbing.method(space, self.net.hidden)[1] is iterate

    def _copy(self) -> Model:
        return copy.deepcopy(self.net).compile(backend="torch")


_CHECKS: dict[str, Callable[[_Trial], None]] = {
    "samples have a finite likelihood": _Trial.samples_are_possible,
    "discrete distributions sum to 1": _Trial.tables_sum_to_one,
    "the sampler draws from the density": _Trial.sampler_matches_density,
    "a batch equals the plain program, one sequence at a time": _Trial.passes_change_nothing,
    "the stream, the filter and the smoother agree": _Trial.queries_agree,
    "Viterbi's score is that of its path": _Trial.viterbi_scores_its_path,
    "expected statistics give the likelihood's gradient": _Trial.statistics_give_the_gradient,
    "EM never lowers its objective": _Trial.em_climbs,
    "a saved model scores the same": _Trial.file_keeps_everything,
}


def _surround(cpd: CPD) -> DBN:
    """The smallest network around a CPD: chains for hidden parents, and inputs for the rest."""
    cpds, inputs = [cpd], []
    for parent in dict.fromkeys(v for v, _ in cpd.parents if v != cpd.child):
        if isinstance(parent, Counter):
            cpds.append(Countdown(parent, Geometric()))
        elif isinstance(parent, Continuous) and parent.hidden:
            cpds.append(VARGaussian(parent, order=int(not parent.static)))
        elif isinstance(parent, Discrete) and parent.hidden and parent.static:
            cpds.append(Categorical(parent))
        elif isinstance(parent, Discrete) and parent.hidden:
            chain = Categorical(parent, [parent.prev])
            cpds.append(Hold(chain, cpd.child) if is_derived(cpd.child) else chain)  # type: ignore[arg-type]
        else:
            inputs.append(parent)
    return DBN(*cpds, inputs=inputs)


def _new_seed() -> int:
    return int(randomness.integers(2**31))


def _require(holds: bool | Tensor, otherwise: str) -> None:
    if not holds:
        raise CoherenceError(otherwise)


def _close(first: Tensor, second: Tensor, what: str) -> None:
    if not torch.allclose(first, second, rtol=1e-6, atol=1e-7):
        raise CoherenceError(f"{what} differ by {(first - second).abs().max():.3g}")

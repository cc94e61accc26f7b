"""The tests' oracle: the unrolled network, summed over every assignment.

It reads a network's public parameters, and shares no inference code with dbnkit.
"""

import functools
import itertools

import numpy as np
from scipy import stats
from scipy.linalg import expm
from scipy.special import expit, log_softmax, logit, logsumexp

import dbnkit as dk


def log(probability):
    with np.errstate(divide="ignore"):
        return np.log(probability)


def law_of(cpd, state, covariates=()):
    """P(duration = k) and P(duration >= k), as functions of k."""

    def at(name):
        value = getattr(cpd, name).numpy()[state]
        if not len(covariates) or name not in ("rate", "mu", "stop"):
            return value
        shift = cpd.weights.numpy()[state] @ covariates
        if name == "stop":
            return expit(logit(value) + shift)
        return value * np.exp(shift) if name == "rate" else value + shift

    match type(cpd.law).__name__:
        case "Poisson":
            law = stats.poisson(at("rate"), loc=1)
        case "NegativeBinomial":
            shape = at("concentration")
            law = stats.nbinom(shape, shape / (shape + at("rate")), loc=1)
        case "Geometric":
            law = stats.geom(at("stop"))
        case "LogNormal":
            law = stats.lognorm(at("sigma"), scale=np.exp(at("mu")))
        case "Table":
            probs = at("probs")
            return lambda k: probs[k - 1 : k].sum(), lambda k: probs[k - 1 :].sum()
    return lambda k: law.sf(k - 1) - law.sf(k), lambda k: law.sf(k - 1)


def remainder_of(cpd, at_least):
    """The same two functions for what is left of a run that is under way, by a long plain sum."""
    if longest := cpd.law.longest:
        survival = [at_least(k) for k in range(1, longest + 1)]
    else:
        survival = at_least(np.arange(1, 300))
        survival = survival if survival[-1] < 1e-17 else at_least(np.arange(1, 100_000))
    tails = np.append(np.cumsum(survival[::-1])[::-1], 0)
    return lambda k: at_least(k) / tails[0], lambda k: tails[min(k, len(tails)) - 1] / tails[0]


def glm_log_prob(cpd, state, inputs, value):
    eta = cpd.bias.numpy()[state] + cpd.weights.numpy()[state] @ inputs
    mean, shape = np.exp(eta), getattr(cpd, "concentration", cpd.bias).numpy()[state]
    match cpd.family:
        case "poisson":
            logs = stats.poisson.logpmf(value, mean)
        case "negative_binomial":
            logs = stats.nbinom.logpmf(value, shape, shape / (shape + mean))
        case "bernoulli":
            logs = stats.bernoulli.logpmf(value, expit(eta))
        case "von_mises":
            logs = stats.vonmises.logpdf(value, shape, eta)
        case "gamma":
            zero, positive = (
                cpd.zero.numpy()[state],
                stats.gamma.logpdf(value, shape, 0, mean / shape),
            )
            logs = np.where(value == 0, log(zero), log(1 - zero) + positive)
    return logs[~np.isnan(value)].sum()


class Enumeration:
    """Every possible completion of one sequence, with its log-probability.

    States are positions, so a counter's state 0 is one step left.
    """

    def __init__(self, net, sequence):
        self.net, self._cache = net, {}
        static = {name for name, variable in net.variables.items() if variable.static}
        self.length = next(len(values) for name, values in sequence.items() if name not in static)
        self.data = {
            name: np.asarray([values] * self.length if name in static else values)
            for name, values in sequence.items()
        }
        self.discrete = [
            v for v in net.variables.values() if v.hidden or isinstance(v, dk.Discrete)
        ]
        self.paths, self.log_probs = [], []
        self._extend({variable.name: [] for variable in self.discrete}, 0, 0.0)
        self.log_probs = np.array(self.log_probs)

    @property
    def log_likelihood(self):
        return logsumexp(self.log_probs) if self.paths else -np.inf

    def joint(self, *places):
        """The posterior over several (name, step) pairs."""
        table = np.zeros([self.net.variables[name].size for name, _ in places])
        for path, weight in zip(
            self.paths, np.exp(self.log_probs - self.log_likelihood), strict=True
        ):
            table[tuple(path[name][step] for name, step in places)] += weight
        return table

    def smoothed(self, name):
        return np.array([self.joint((name, step)) for step in range(self.length)])

    def log_prob_of(self, path):
        matches = [all(list(path[n]) == each[n] for n in path) for each in self.paths]
        return logsumexp(self.log_probs[matches]) if any(matches) else -np.inf

    def _extend(self, path, time, total):
        if time == self.length:
            counters = (c for c in self.net if isinstance(c, dk.Countdown) and not c.child.hidden)
            total += sum(self._runs(cpd, path) for cpd in counters)
            if total > -np.inf:
                self.paths.append(path)
                self.log_probs.append(total)
            return
        for states in itertools.product(*(self._options(v, time) for v in self.discrete)):
            longer = {
                v.name: [*path[v.name], s] for v, s in zip(self.discrete, states, strict=True)
            }
            gain = 0.0
            for cpd in self.net:
                gain += self._step(cpd, longer, time)
                if gain == -np.inf:
                    break
            else:
                self._extend(longer, time + 1, total + gain)

    def _options(self, variable, time):
        given = self.data[variable.name][time] if variable.name in self.data else -1
        return range(variable.size) if given == -1 else [given - isinstance(variable, dk.Counter)]

    def _ran_out(self, gate, path, time):
        if time == 0:
            return True
        if isinstance(gate, dk.Discrete):
            return path[gate.name][time - 1] == 1
        if gate.hidden:
            return path[gate.name][time - 1] == 0
        held = [v.name for v in self.net.held_by(gate) if not v.hidden]
        return any(path[name][time] != path[name][time - 1] for name in held)

    def _step(self, cpd, path, time):
        name = cpd.child.name
        if cpd.child.static and time:
            return 0.0 if name not in path or path[name][time] == path[name][0] else -np.inf
        if isinstance(cpd, dk.Hold):
            if self._ran_out(cpd.until, path, time):
                return self._step(cpd.cpd, path, time)
            return 0.0 if path[name][time] == path[name][time - 1] else -np.inf
        if isinstance(cpd, dk.Countdown) and not cpd.child.hidden:
            return 0.0
        family = [(v.name, time - lag) for v, lag in (*cpd.parents, (cpd.child, 0))]
        key = (cpd, time, *(path[n][t] for n, t in family if n in path and t >= 0))
        if key not in self._cache:
            self._cache[key] = self._density(cpd, path, time)
        return self._cache[key]

    def _density(self, cpd, path, time):
        name = cpd.child.name
        discrete = [(v, lag) for v, lag in cpd.given if not isinstance(v, dk.Continuous)]
        early = any(lag > time for _, lag in cpd.parents)
        if isinstance(cpd, dk.Countdown):
            return self._countdown(cpd, path, time)
        if early and name not in path:
            return 0.0
        if early:
            now = [path[v.name][time] for v, lag in discrete if lag == 0]
            return log(cpd.initial.numpy()[(*now, path[name][time])])
        state = tuple(path[v.name][time - lag] for v, lag in discrete)
        inputs = [self._filled(v, time - lag) for v, lag in cpd.given if v.name not in path]
        if isinstance(cpd, dk.Categorical):
            return log(cpd.probs.numpy()[state][path[name][time]])
        if isinstance(cpd, dk.Deterministic):
            return 0.0 if cpd.table[state] == path[name][time] else -np.inf
        if isinstance(cpd, dk.Softmax):
            logits = np.concatenate([[], *inputs]) @ cpd.weights.numpy()[state]
            return log_softmax(logits + cpd.bias.numpy()[state])[path[name][time]]
        if isinstance(cpd, dk.RateMatrix):
            others = tuple(s for s, (v, _) in zip(state, discrete, strict=True) if v != cpd.child)
            matrix = expm(cpd.rates.numpy()[others] * inputs[0])
            return log(max(matrix[path[name][time - 1], path[name][time]], 0))
        if isinstance(cpd, dk.GLM):
            return glm_log_prob(cpd, state, np.concatenate([[], *inputs]), self.data[name][time])
        if isinstance(cpd, dk.Gaussian):
            mean = cpd.mean.numpy()[state]
        else:
            lags = [self._filled(cpd.child, time - lag) for lag in range(1, cpd.lags + 1)]
            mean = cpd.weights.numpy()[state] @ np.concatenate([[], *lags, *inputs])
            mean = mean + cpd.bias.numpy()[state]
        value = self.data[name][time]
        seen = ~np.isnan(value)
        if not seen.any():
            return 0.0
        scale = cpd.covariance.numpy()[state][np.ix_(seen, seen)]
        if isinstance(cpd, dk.VARStudent):
            return stats.multivariate_t.logpdf(
                value[seen], mean[seen], scale, cpd.dof.numpy()[state]
            )
        return stats.multivariate_normal.logpdf(value[seen], mean[seen], scale)

    def _filled(self, variable, time):
        """The last value seen of each channel. An unfitted network has 0 before the first."""
        filled = np.zeros(variable.size)
        for row in self.data[variable.name][: time + 1]:
            filled = np.where(np.isnan(row), filled, row)
        return filled

    def _law(self, cpd, path, time):
        """That of a run which starts at this step."""
        state = tuple(path[v.name][time] for v, _ in cpd.given if v.name in path)
        inputs = tuple(x for v, _ in cpd.covariates for x in self._filled(v, time))
        if (key := (cpd, state, inputs, cpd.under_way and time == 0)) not in self._cache:
            law = law_of(cpd, state, inputs)
            law = remainder_of(cpd, law[1]) if key[-1] else law
            self._cache[key] = [functools.cache(f) for f in law]
        return self._cache[key]

    def _countdown(self, cpd, path, time):
        exactly, at_least = self._law(cpd, path, time)
        limit, left = cpd.child.limit, path[cpd.child.name][time] + 1
        before = path[cpd.child.name][time - 1] + 1 if time else 1
        if before == 1:
            return log(exactly(left) if left < limit else at_least(limit))
        stay = at_least(limit + 1) / at_least(limit) if before == limit and at_least(limit) else 0
        return log({before: stay, before - 1: 1 - stay}.get(left, 0))

    def _runs(self, cpd, path):
        starts = [t for t in range(self.length) if self._ran_out(cpd.child, path, t)]
        total = 0.0
        for start, end in itertools.pairwise([*starts, self.length]):
            exactly, at_least = self._law(cpd, path, start)
            total += log((exactly if end < self.length else at_least)(end - start))
        return total


def prefix(sequence, length):
    return {name: values[:length] for name, values in sequence.items()}


def filtered(net, sequence, name):
    """Each step's belief, from an enumeration that has never seen the later steps."""
    steps = range(len(next(iter(sequence.values()))))
    return np.array([Enumeration(net, prefix(sequence, t + 1)).joint((name, t)) for t in steps])

"""The oracle for hidden continuous variables: the unrolled network as one joint normal.

It reads a network's public parameters, and shares no inference code with dbnkit. The sequence must
give every discrete variable, and the discrete variables' own probabilities are left out.
"""

import numpy as np
from scipy import stats

import dbnkit as dk


class JointNormal:
    """Each continuous value is an affine function of white noise: a row [constant, slopes]."""

    def __init__(self, net, sequence):
        cpds = [cpd for cpd in net.ancestral() if isinstance(cpd.child, dk.Continuous)]
        self.steps = max(len(x) for n, x in sequence.items() if not net.variables[n].static)
        width = 1 + self.steps * sum(cpd.child.size for cpd in cpds)
        units, self.rows, self.seen = iter(np.eye(width)), {}, []
        one = next(units)

        def given(variable, t):
            values = sequence.get(variable.name, np.full((self.steps, variable.size), np.nan))
            static = variable.static and variable.name in sequence
            return np.asarray(values if static else values[t])

        def row(variable, t):
            return self.rows.get((variable.name, t), np.outer(given(variable, t), one))

        for t in range(self.steps):
            for cpd in cpds:
                child = cpd.child
                if child.static and t:
                    self.rows[child.name, t] = self.rows[child.name, 0]
                    continue
                if t < cpd.order and not child.hidden:
                    continue  # it is conditioned on
                discrete = [ref for ref in cpd.given if not ref.continuous]
                if t < cpd.order:
                    same = tuple(int(given(v, t)) for v, lag in discrete if not lag)
                    state = same * (cpd.initial_mean.ndim > 1)
                    mean = np.outer(cpd.initial_mean.numpy()[state], one)
                    covariance = cpd.initial_covariance.numpy()[state]
                else:
                    state = tuple(int(given(v, t - lag)) for v, lag in discrete)
                    offset = cpd.mean if isinstance(cpd, dk.Gaussian) else cpd.bias
                    mean, covariance = np.outer(offset[state], one), cpd.covariance.numpy()[state]
                    own = [child.lag(k + 1) for k in range(getattr(cpd, "lags", 0))]
                    if parents := own + [ref for ref in cpd.given if ref.continuous]:
                        regressors = np.vstack([row(v, t - lag) for v, lag in parents])
                        mean = mean + cpd.weights.numpy()[state] @ regressors
                variances, axes = np.linalg.eigh(covariance)
                noise = np.stack([next(units) for _ in range(child.size)])
                root = axes * np.sqrt(variances * (variances > 1e-13 * variances.max()))
                self.rows[child.name, t] = mean + root @ noise
                pairs = zip(self.rows[child.name, t], given(child, t), strict=True)
                self.seen += [(t, r, x) for r, x in pairs if not np.isnan(x)]

    def log_likelihood(self, until=np.inf):
        slopes, errors = self._evidence(until)
        return stats.multivariate_normal(cov=slopes @ slopes.T).logpdf(errors) if len(errors) else 0

    def belief(self, name, t, until=np.inf):
        """The mean and covariance at step t, or at several, given the data before step `until`."""
        own = np.vstack([self.rows[name, each] for each in np.atleast_1d(t)])
        slopes, errors = self._evidence(until)
        gain = own[:, 1:] @ np.linalg.pinv(slopes)
        rest = own[:, 1:] - gain @ slopes
        return own[:, 0] + gain @ errors, rest @ rest.T

    def _evidence(self, until):
        width = next(iter(self.rows.values())).shape[1]
        rows = np.reshape([r for t, r, _ in self.seen if t < until], (-1, width))
        return rows[:, 1:], np.array([x for t, _, x in self.seen if t < until]) - rows[:, 0]


def random_network(rng, switched=None):
    """One to three hidden vectors with random edges, lags and inputs, and ragged data with gaps and
    labels. If `switched` is "observed" or "hidden", so is a chain `s`, which the data give."""

    def some(options, most):
        return [options[i] for i in rng.permutation(len(options))[: rng.integers(most + 1)]]

    def normal(child, given, order, exact=False):
        shape, size = [r.variable.size for r in given if not r.continuous], child.size
        inputs = order * size + sum(ref.variable.size for ref in given if ref.continuous)
        root = rng.normal(size=(*shape, size, size))
        covariance = root @ root.swapaxes(-1, -2) + 0.3 * np.eye(size)
        noise = rng.choice(["full", "diagonal"])
        covariance = covariance * np.eye(size) if noise == "diagonal" else covariance
        if exact:
            covariance[..., 0, :] = covariance[..., :, 0] = 0
        bias, start = rng.normal(size=(*shape, size)), {}
        if not inputs and not any(ref.lag for ref in given):
            return dk.Gaussian(child, given, bias, covariance, str(noise))
        if child.hidden and (order or any(ref.lag for ref in given)):
            each = [r.variable.size for r in given if not (r.continuous or r.lag)] * rng.integers(2)
            start["initial_mean"] = rng.normal(size=(*each, size))
            start["initial_covariance"] = rng.uniform(0.5, 3) * np.eye(size) + 0.3
        weights = rng.normal(size=(*shape, size, inputs)) / np.sqrt(2 * inputs + 1)
        return dk.VARGaussian(child, given, order, weights, bias, covariance, str(noise), **start)

    hidden = [dk.Continuous(f"x{i}", rng.integers(1, 3), True) for i in range(rng.integers(1, 4))]
    u, y, z = dk.Continuous("u", 2), dk.Continuous("y", 3), dk.Continuous("z", 1)
    s, cpds = dk.Discrete("s", 2, hidden=switched == "hidden"), []
    switches = [s.lag(0), s.prev] * bool(switched)
    for i, child in enumerate(hidden):
        others = [v.lag(k) for v in hidden if v != child for k in (1, 2)]
        given = some([*(v.lag(0) for v in hidden[:i]), *others, u.lag(0), u.prev, z.prev], 2)
        given += some(switches, 2) or switches[: i == 0]
        cpds.append(normal(child, given, rng.choice([0, 1, 1, 2])))
    every = [v.lag(k) for v in hidden for k in (0, 0, 1)]
    for child, extra in ((z, []), (y, [z.lag(0), z.prev])):
        given = [hidden[-1].lag(0), *some(every, 2), *some([u.lag(0), *extra, *switches], 2)]
        order = rng.integers(2) * (child == z)
        cpds.append(
            normal(child, list(dict.fromkeys(given)), order, child == y and rng.random() < 0.3)
        )
    if rng.random() < 0.4:
        effect = dk.Continuous("effect", 1, hidden=True, static=True)
        cpds[-1] = normal(y, [*cpds[-1].given, effect.lag(0)], 0)
        cpds.append(normal(effect, [], 0))
    cpds += [dk.Categorical(s, [s.prev], prior=0)] * bool(switched)
    net = dk.DBN(*(cpds[i] for i in rng.permutation(len(cpds))), inputs=[u])

    inputs, data = {"u": rng.normal(size=(7, 2))}, []
    for sample in net.compile(backend="torch").sample(
        4, [3, 7, 1, 6], int(rng.integers(99)), inputs=inputs
    ):
        sequence = {n: sample[n].numpy().copy() for n in ("u", "y", "z", "s") if n in sample}
        sequence["y"][rng.random(sequence["y"].shape) < 0.3] = np.nan
        sequence["y"][rng.random(len(sequence["y"])) < 0.2] = np.nan
        if rng.random() < 0.3 and not net["y"].singular:
            labels = sample["x0"].numpy()
            sequence["x0"] = np.where(rng.random(labels.shape) < 0.3, labels, np.nan)
        data.append(sequence)
    return net, data

"""Random networks and data for the tests."""

import inspect
import math

import numpy as np
import torch
from hypothesis import strategies as st

import dbnkit as dk


def rows(rng, *shape, zeros=False):
    """Random probabilities along the last axis."""
    table = rng.dirichlet(np.ones(shape[-1]), shape[:-1])
    if zeros:
        table = table * ((rng.random(shape) < 0.7) | (table == table.max(-1, keepdims=True)))
    return table / table.sum(-1, keepdims=True)


def covariances(rng, *batch, size):
    root = rng.normal(size=(*batch, size, size))
    return root @ root.swapaxes(-1, -2) + 0.3 * np.eye(size)


def observed(net, samples):
    """Samples as NumPy arrays, without what is hidden or derived."""
    keep = [n for n, v in net.variables.items() if not v.hidden and not isinstance(v, dk.Counter)]
    return [{name: each[name].numpy().copy() for name in keep} for each in samples]


def gallery_inputs(steps):
    """Enough for any gallery model."""
    return {"mode": np.arange(steps) // 9 % 3, "covariates": np.sin(np.arange(steps))}


def steps_of(sequence):
    return [dict(zip(sequence, row, strict=True)) for row in zip(*sequence.values(), strict=True)]


def _law(draw, rng, shape):
    def positive():
        return rng.uniform(0.4, 2.5, shape)

    laws = [
        lambda: dk.durations.Poisson(positive()),
        lambda: dk.durations.NegativeBinomial(positive(), positive()),
        lambda: dk.durations.LogNormal(positive() / 2, positive() / 2),
        lambda: dk.durations.Geometric(positive() / 3),
        lambda: dk.durations.Table(rows(rng, *shape, draw(st.integers(2, 5)))),
    ]
    return laws[draw(st.integers(0, 4))]()


def _subset(draw, options, most):
    return draw(st.lists(st.sampled_from(options), unique=True, max_size=most)) if options else []


def _sizes(refs):
    return tuple(ref.variable.size for ref in refs if not ref.continuous)


def _discrete_cpd(draw, rng, child, given, changes):
    shape, start = _sizes(given), None
    if any(ref.lag for ref in given):
        start = rows(rng, *_sizes([ref for ref in given if not ref.lag]), child.states)
    if channels := sum(ref.variable.size for ref in given if ref.continuous):
        weights = rng.normal(size=(*shape, channels, child.states))
        return dk.Softmax(child, given, weights, rng.normal(size=(*shape, child.states)), start)
    if given and not changes and draw(st.integers(0, 3)) == 0:
        return dk.Deterministic(child, given, rng.integers(child.states, size=shape), start)
    probs = rows(rng, *shape, child.states, zeros=not changes and draw(st.booleans()))
    return dk.Categorical(child, given, probs, start)


def _continuous_cpd(draw, rng, child, given):
    shape, size = _sizes(given), child.channels
    noise, mean = covariances(rng, *shape, size=size), rng.normal(size=(*shape, size))
    extra, order = sum(r.variable.size for r in given if r.continuous), draw(st.integers(0, 2))
    if not extra and not order:
        return dk.Gaussian(child, given, mean, noise)
    weights = rng.normal(size=(*shape, size, order * size + extra)) / 2
    if draw(st.integers(0, 3)) == 0:
        return dk.VARStudent(
            child, given, order, weights, mean, noise, dof=rng.uniform(2, 9, shape)
        )
    return dk.VARGaussian(child, given, order, weights, mean, noise)


@st.composite
def cases(draw, continuous=True, gates=True, budget=3000):
    """A network with random edges, lags, holds and hidden sets, and ragged data with gaps."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    count = draw(st.integers(1, 4))
    chain = [
        dk.Discrete(f"v{i}", draw(st.sampled_from([2, 2, 3])), hidden=draw(st.booleans()))
        for i in range(count)
    ]
    inputs = _subset(draw, [dk.Discrete("u", 2), *[dk.Continuous("x", 1)] * continuous], 2)
    sensors = _subset(draw, [dk.Continuous("y", 2), dk.Continuous("z", 3)] * continuous, 2)
    if all(v.hidden for v in chain) and not sensors:
        chain.append(dk.Discrete("w", 2))

    counters = [dk.Counter("seen_left"), dk.Counter("left", draw(st.integers(2, 3)), hidden=True)]
    options = [None, *counters, *(v for v in chain if v.states == 2)] if gates else [None]
    favourite = draw(st.sampled_from(options[:3]))
    until = {v: draw(st.sampled_from([favourite, favourite, *options])) for v in chain}
    if not any(until[v] == counters[0] and not v.hidden for v in chain):
        until = {v: None if gate == counters[0] else gate for v, gate in until.items()}
    until = {v: None if gate == v else gate for v, gate in until.items()}
    used = [counter for counter in counters if counter in until.values()]

    past = [v.lag(k) for v in (*chain, *inputs) for k in (1, 1, 2)] + [v.prev for v in sensors]
    cpds = []
    for index, child in enumerate(chain):
        given = _subset(draw, [v.lag(0) for v in (*chain[:index], *inputs)] + past, 2)
        if child.prev not in given and draw(st.booleans()):
            given.append(child.prev)
        cpd = _discrete_cpd(draw, rng, child, given, until[child] == counters[0])
        cpds.append(dk.Hold(cpd, until[child]) if until[child] else cpd)
    for counter in used:
        given = _subset(draw, [v for v in chain if counter.hidden or until[v] == counter], 2)
        law = _law(draw, rng, [v.size for v in given])
        cpds.append(dk.Countdown(counter, law, given, under_way=draw(st.booleans())))
    for index, child in enumerate(sensors):
        now = [
            v.lag(0) for v in (*chain, *chain, *inputs, *sensors[:index], *used) if v != counters[0]
        ]
        given = _subset(draw, now + [ref for ref in past if ref.variable != child], 3)
        cpds.append(_continuous_cpd(draw, rng, child, given))
    net = dk.DBN(*draw(st.permutations(cpds)), inputs=inputs)

    width = max(2, math.prod(variable.size for variable in net.hidden))
    longest = min(6, max(2, int(math.log(budget / 4, width))))
    lengths = draw(st.lists(st.integers(1, longest), min_size=0, max_size=2))
    lengths.insert(draw(st.integers(0, len(lengths))), longest)
    given_inputs = {"u": rng.integers(2, size=longest), "x": rng.normal(size=(longest, 1))}
    samples = net.compile().sample(
        len(lengths), lengths, int(rng.integers(99)), inputs=given_inputs
    )
    data = observed(net, samples)
    for sequence, sample in zip(data, samples, strict=True):
        _spoil(draw, rng, net, sequence, sample)
    return net, data


def _spoil(draw, rng, net, sequence, sample):
    """Lose some values, and label some hidden ones."""
    length = len(next(iter(sequence.values())))
    for name in _subset(draw, [name for name in sequence if name != "u"], 2):
        values = sequence[name]
        if values.ndim == 2:
            values[rng.random(values.shape) < 0.3] = np.nan
        else:
            values[rng.integers(length, size=2 if length > 4 else 1)] = -1
    for variable in _subset(draw, net.hidden, 1):
        labels = sample[variable.name].numpy()
        sequence[variable.name] = np.where(rng.random(length) < 0.3, labels, -1)


def randomise(net, seed, spread=0.5):
    """Move every learnable parameter by normal noise."""
    generator = torch.Generator().manual_seed(seed)
    with torch.no_grad():
        for parameter in net.parameters():
            parameter += spread * torch.randn(parameter.shape, generator=generator)
    return net


def dynamics(rng, states, size, radius=0.85):
    """Stable VAR matrices."""
    weights = rng.normal(size=(states, size, size))
    return radius * weights / np.abs(np.linalg.eigvals(weights)).max(-1)[:, None, None]


def known_sms_var(seed=0, modes=4, phases=3, sensors=4):
    rng, net = np.random.default_rng(seed), dk.models.sms_var(modes, phases, sensors)
    changes = (rows(rng, modes, modes) + 0.2) * (1 - np.eye(modes))
    net["mode"].probs = changes / changes.sum(-1, keepdims=True)
    net["duration"].rate = rng.uniform(8, 20, modes)
    net["phase"].probs = (rows(rng, phases, modes, phases) + 1 / phases) / 2
    net["phase"].initial = rows(rng, modes, phases)
    net["sensors"].weights = dynamics(rng, phases, sensors)
    return net


def gallery_model(name, **sizes):
    """A small instance of a gallery model."""
    function = getattr(dk.models, name)
    sizes = {"modes": 3, "phases": 2, "states": 2, "sensors": 2, "limit": 8, "order": 2} | sizes
    accepted = inspect.signature(function).parameters
    return function(**{key: size for key, size in sizes.items() if key in accepted})

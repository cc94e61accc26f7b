"""Models on which the tuned program is compared with its plain twin."""

import torch
from dbnkit.models import coupled_hmm, factorial_hmm, hmm, hsmm
from numpy.testing import assert_allclose

import dbnkit as dk
from dbnkit.network.checking import check_data
from dbnkit.runtime import engine
from dbnkit.runtime.backends import SMOOTH
from dbnkit.runtime.batch import Route
from dbnkit.runtime.inference import Inference
from tests.networks import randomise

EXACT = {"rtol": 1e-9, "atol": 1e-9}


def second_order():
    state, sensors = dk.Discrete("state", 2, hidden=True), dk.Continuous("sensors", 2)
    return dk.DBN(dk.Categorical(state, [state.prev, state.lag(2)]), dk.Gaussian(sensors, [state]))


def mixture():
    state, part = dk.Discrete("state", 3, hidden=True), dk.Discrete("part", 2, hidden=True)
    emission = dk.Gaussian(dk.Continuous("sensors", 2), [state, part])
    return dk.DBN(dk.Categorical(state, [state.prev]), dk.Categorical(part, [state]), emission)


ALL = {
    "hmm": lambda: hmm(3, 2),
    "factorial": lambda: factorial_hmm(2, 2, 3),
    "coupled": lambda: coupled_hmm(2, 2, 2),
    "mixture": mixture,
    "second order": second_order,
    "hsmm": lambda: hsmm(2, 2, limit=4),
}


def simulated(declare, lengths):
    net = randomise(declare(), 0)
    drawn = net.compile().sample(len(lengths), lengths, seed=0)
    return net, drawn.drop(*(variable.name for variable in net.hidden))


def steady_trellis(model, data):
    [whole] = model.engine.batches(check_data(model.net, data)[0], SMOOTH)
    return Inference(whole, model.engine.sum).trellises[-1]


def gradient(model, data, weights):
    total = model.log_likelihood(data) @ weights
    slopes = torch.autograd.grad(total, list(model.parameters()), materialize_grads=True)
    return torch.cat([slope.flatten() for slope in slopes])


def assert_same_answers(net, data, **options):
    tuned, plain = net.compile(**options), net.compile(passes=(), backend="torch")
    for query in (dk.Model.filter, dk.Model.smooth):
        found, expected = query(tuned, data), query(plain, data)
        assert_allclose(found.log_likelihood, expected.log_likelihood, **EXACT)
        for name in expected:
            assert_allclose(torch.cat(found[name]), torch.cat(expected[name]), **EXACT)
    found, expected = tuned.viterbi(data), plain.viterbi(data)
    assert_allclose(found.log_prob, expected.log_prob, **EXACT)
    for name in expected:
        assert torch.equal(torch.cat(found[name]), torch.cat(expected[name]))
    weights = torch.linspace(-1, 2, len(data), dtype=torch.float64)
    assert_allclose(gradient(tuned, data, weights), gradient(plain, data, weights), **EXACT)


def cut_into(patch, block):
    """Make torch scan in blocks of this length, in every model that allows it."""

    def route(backend, device, program, lengths, job):
        return Route(block=block if "scan" in program.passes and not job.draws else None)

    patch.setattr(engine, "choose_route", route)

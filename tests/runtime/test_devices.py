"""Device and dtype come from `compile`, or from `to`."""

import copy
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import dbnkit as dk
from tests.fake_cuda import fake_cuda
from tests.networks import (
    gallery_inputs,
    gallery_model,
    observed,
    randomise,
    steps_of,
)
from tests.stand_in_cuda import StandInCuda

GALLERY = pytest.mark.parametrize("name", dk.models.__all__)


def sample_data(name):
    net = randomise(gallery_model(name), 0, spread=0.2)
    lengths = [6, 3] if net.hidden_continuous else [70, 5]
    return net, observed(net, net.compile().sample(2, lengths, seed=0, inputs=gallery_inputs(70)))


def every_result(model, data, decode=True):
    results = [model.log_likelihood(data).detach(), model.log_predictive(data)[0]]
    for query in (model.filter, model.smooth, model.predict):
        results += [each[0] for each in query(data).values()]
    stream = model.stream(lag=1)
    results += [stream.update(step).log_predictive for step in steps_of(data[1])]
    if not decode:
        return results, []
    best = model.viterbi(data)
    return [*results, best.log_prob], [each[0] for each in best.values()]


@GALLERY
def test_float32_is_close_to_float64(name):
    net, data = sample_data(name)
    single, double = net.compile(dtype=torch.float32), net.compile()
    for low, high in zip(every_result(single, data)[0], every_result(double, data)[0], strict=True):
        assert (low.dtype, high.dtype) == (torch.float32, torch.float64)
        assert_allclose(low, high, rtol=1e-4, atol=1e-4)
    with warnings.catch_warnings(action="ignore", category=dk.DbnkitWarning):
        assert single.fit(data, max_iter=3, tol=None).stop == "max_iter"


@pytest.mark.slow
@GALLERY
def test_every_tensor_lands_on_a_fake_gpu(name):
    """Fake tensors refuse to mix devices, and have no values to branch on."""
    net, data = sample_data(name)
    with fake_cuda():
        model = net.compile(device="cuda")
        short = [{k: v[: 3 if net.hidden_continuous else 6] for k, v in s.items()} for s in data]
        # A path becomes the labels of a Kalman smoother, and so its values are read.
        numbers, paths = every_result(model, short, decode=not net.hidden_continuous)
        drawn = ()
        if name != "glm_hmm":  # which is drawn on the host, from the parameters' values
            drawn = model.sample(2, 3, seed=0, inputs=gallery_inputs(3))[0].values()
        assert {each.device.type for each in (*numbers, *paths, *drawn)} == {"cuda"}


@GALLERY
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.filterwarnings("ignore::dbnkit.DbnkitWarning")
def test_a_real_gpu_agrees_with_the_cpu(name):
    net, data = sample_data(name)
    gpu, cpu = copy.deepcopy(net).compile(device="cuda"), net.compile()
    for found, expected in zip(every_result(gpu, data)[0], every_result(cpu, data)[0], strict=True):
        assert found.is_cuda
        assert_allclose(found.cpu(), expected, atol=1e-9)
    histories = [model.fit(data, max_iter=2, tol=None).history for model in (gpu, cpu)]
    assert_allclose(*histories, rtol=1e-5)


def test_a_device_without_values_gives_shapes_but_no_fit():
    model, data = dk.models.hmm(2, 2).compile(device="meta"), [{"sensors": np.zeros((9, 2))}]
    assert model.smooth(data)["state"][0].shape == (9, 2)
    with pytest.raises(dk.DeclarationError, match="'meta' holds no values"):
        model.fit(data)


def test_a_fit_in_inference_mode_is_refused_and_spoils_nothing():
    net, data = sample_data("hmm")
    model, untouched = net.compile(), copy.deepcopy(net).compile()
    with torch.inference_mode(), pytest.raises(dk.DeclarationError, match="inference_mode"):
        model.fit(data)
    assert model.fit(data, 2, None).history == untouched.fit(data, 2, None).history


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sms_var", "hsmm", "recurrent_ar_hmm", "hamilton", "glm_hmm"])
@pytest.mark.filterwarnings("ignore::dbnkit.DbnkitWarning")
def test_a_fit_on_a_stand_in_gpu_equals_that_on_the_cpu(name):
    data = sample_data(name)[1]
    expected = gallery_model(name).compile(backend="torch").fit(data, 2, None).history
    with StandInCuda():
        model = gallery_model(name).compile().to("cuda")
        assert_allclose(model.fit(data, 2, None).history, expected, rtol=1e-7)
        assert all(each.is_cuda for each in (*model.parameters(), model.log_likelihood(data)))
        assert not model.cpu().log_likelihood(data).is_cuda


def test_a_model_follows_to_and_its_like():
    model, data = dk.models.hmm(2, 1).compile(), [{"sensors": np.zeros(5)}]
    assert torch.nn.Sequential(model).float()[0].smooth(data)["state"][0].dtype == torch.float32
    assert {parameter.dtype for parameter in model.float().parameters()} == {torch.float64}
    assert model.double().log_likelihood(data).dtype == torch.float64
    with pytest.raises(dk.DeclarationError, match="float16"):
        model.half()
    assert model.to("meta").smooth(data)["state"][0].is_meta
    assert (model.device.type, model.dtype) == ("meta", torch.float64)


def test_a_device_without_float64_is_refused_as_a_device(tmp_path, monkeypatch):
    (model := dk.models.hmm(2, 1).compile()).save(file := tmp_path / "model.dbn")
    empty = torch.empty

    def without_float64(*shape, device=None, **options):
        if str(device) == "mps":
            raise TypeError("the MPS framework doesn't support float64")
        return empty(*shape, device=device, **options)

    monkeypatch.setattr(torch, "empty", without_float64)
    for call in (lambda: model.net.compile("mps", torch.float32), lambda: dk.load(file, "mps")):
        with pytest.raises(dk.DeclarationError, match="'mps' cannot be used: it has no float64"):
            call()


@pytest.mark.parametrize("name", ["overdispersed_sms_var", "hsmm", "recurrent_ar_hmm", "hamilton"])
@pytest.mark.filterwarnings("ignore::dbnkit.DbnkitWarning")
def test_torchs_default_device_changes_nothing(name, tmp_path):
    data = sample_data(name)[1]
    data[0]["sensors"][9, 0] = np.nan

    def everything():
        model = gallery_model(name).compile()
        model.fit(data, 2, restarts=2)
        model.save(tmp_path / "model.dbn")
        model = dk.load(tmp_path / "model.dbn")
        drawn = model.forecast(data, 2, n=2)["sensors"][0], model.sample(1, 9, 0)[0]["sensors"]
        return [*every_result(model, data)[0], *drawn]

    expected = everything()
    with torch.device("meta"):
        found = everything()
    assert all(map(torch.equal, found, expected))


@pytest.mark.parametrize("name", ["hsmm", "hamilton"], ids=["built in", "custom"])
@pytest.mark.filterwarnings("ignore::dbnkit.DbnkitWarning")
def test_a_seed_holds_across_threads(name):
    net, data = sample_data(name)

    def draw(_):
        model = gallery_model(name).compile(backend="torch")
        return model.fit(data, 1).history, net.compile().sample(2, 40, 0)[0]["sensors"].tolist()

    expected, before = draw(0), torch.get_rng_state()
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(draw, range(3))) == [expected] * 3
    assert torch.equal(torch.get_rng_state(), before)

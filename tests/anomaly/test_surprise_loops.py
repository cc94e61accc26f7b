"""The score's compiled loops, beside sums and estimates that are written out plainly."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dbnkit as dk
from dbnkit.anomaly.surprise import baseline, readings, windows
from dbnkit.anomaly.surprise.calibration import ungated
from dbnkit.anomaly.surprise.conditional_gaussian import ConditionalGaussian
from dbnkit.anomaly.surprise.readings import Screen
from dbnkit.anomaly.surprise.windows import Windows
from dbnkit.compiler.codegen import native

LENGTHS = np.array([1, 4, 16, 64])


@pytest.fixture(autouse=True, params=["compiled", "interpreted"])
def loops(request, monkeypatch):
    """The interpreter checks every index, which compiled code does not."""
    if request.param == "interpreted":
        sources = (module._SOURCE for module in (baseline, readings, windows))
        monkeypatch.setattr(native, "_LOOPS", {s: native.interpreted(s) for s in sources})


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def test_windows_are_rolling_sums_in_their_units():
    signal, units, one_sided = noise(3, 90), 1 + abs(noise(3, 4, seed=1)), np.array([0, 1, 0], bool)
    units[2, 1] = np.inf
    sums = np.stack([pd.DataFrame(signal.T).rolling(n, 1).sum().T for n in LENGTHS], 1)
    expected = np.where(one_sided[:, None, None], sums.clip(0), abs(sums)) / units[..., None]
    made = Windows(LENGTHS, units, one_sided)
    assert_allclose(made.sizes(signal), expected, atol=1e-12)
    grouped = made.sizes(signal, 30, groups=np.array([0, 0, 1]))
    assert_allclose(grouped, np.stack([expected[:2].max(0), expected[2]])[..., 30:], atol=1e-12)


def test_a_sum_is_dropped_once_its_latest_steps_hold_none_of_it():
    signal = np.r_[np.full(60, 8.0), np.zeros(30)][None]
    made = Windows(LENGTHS, np.sqrt(LENGTHS)[None], np.array([False]), ended=2.5)
    longest = made.sizes(signal)[0, -1]
    assert_allclose(longest[:60], np.arange(1, 61))
    assert not longest[63:].any()


def test_without_a_gate_the_baseline_is_the_posterior_mean():
    signal = 3 + noise(2, 200)
    signal[1, 50:60] = np.nan
    followed = ungated(np.array([0.0, 1.0]), np.ones(2), np.array([16.0, 1e12])).follow(signal)
    totals, counts = np.nancumsum(signal, 1), np.cumsum(~np.isnan(signal), 1)
    expected = (np.c_[[0.0, 16.0]] + totals) / (16 + counts)
    assert_allclose(followed.mean, expected)
    assert_allclose(followed.signal, np.nan_to_num(signal - expected), atol=1e-6)


def test_a_gate_keeps_a_shift_in_sight_until_patience_ends():
    signal = noise(1, 900) + 8.0 * (np.arange(900) >= 200)
    plain = ungated(np.zeros(1), np.ones(1), np.full(2, 16.0))
    gated = replace(plain, gate=np.array([[1.0], [1 / 16]]), patience=np.array([400.0]))
    assert plain.follow(signal).signal[0, 500:590].mean() < 2
    followed = gated.follow(signal)
    assert followed.signal[0, 500:590].mean() == pytest.approx(8, rel=0.2)
    assert followed.signal[0, 800:].mean() < 2
    first = gated.follow(signal[:, :333])
    rest = gated.follow(signal[:, 333:], first.state)
    assert_array_equal(np.c_[first.signal, rest.signal], followed.signal)


@pytest.fixture
def screen():
    y, training = dk.Continuous("y", 4), noise(300, 4)
    usual = ConditionalGaussian.fit([{y: training}], y, None)
    return Screen.fit(usual, [training], np.ones(4), np.zeros(4))


def test_a_screen_tells_a_recorders_habits_from_readings(screen):
    values = noise(200, 4, seed=1)
    values[:, 1] = 2 * (values[:, 1] / 2).round()
    values[:, 2] = values[::5, 2].repeat(5)
    values[100:110, 3] = -9999
    found = screen.read(values)
    assert_array_equal(found.trusted[:, 0], values[:, 0])
    assert_allclose(found.blur[10:, 1], 2**2 / 12)
    assert_array_equal(np.flatnonzero(~np.isnan(found.values[:, 2])), range(0, 200, 5))
    assert_array_equal(np.flatnonzero(np.isnan(found.values[:, 3])), range(101, 110))
    assert np.isnan(found.trusted[100:110, 3]).all()
    lost = pd.DataFrame(np.r_[np.zeros((1, 4)), np.isnan(found.trusted)])
    assert_array_equal(found.lapsed, lost.ewm(alpha=1 / 8, adjust=False).mean()[1:] > 0.3)

    first = screen.read(values[:103])
    assert_array_equal(np.r_[first.values, screen.read(values[103:], first.state).values], found[0])


def test_a_sensor_that_sticks_is_still_read(screen):
    values = noise(400, 4, seed=2)
    values[100:, 0] = 0.3
    assert_array_equal(screen.read(values).values, values)

"""What the surprise score keeps in a model file. Every later release must be able to read it."""

from __future__ import annotations

from typing import Any

import numpy as np

from dbnkit.anomaly.surprise.conditional_gaussian import ConditionalGaussian
from dbnkit.anomaly.surprise.recurrence import Calibration, FamilyCalibration, RunningBaseline
from dbnkit.anomaly.surprise.signals import TOGGLES, Reference, context_of, families, measured
from dbnkit.anomaly.surprise.switch_chains import Codebook, SwitchChains
from dbnkit.model import Model

LONGEST_WINDOW = 2**16

_POSITIVE = {"scale", "span", "variance", "weights", "units"}


def describe(reference: Reference, calibration: Calibration) -> dict[str, Any]:
    """The keys are those of format 1, where "envelopes" holds the conditional Gaussians and
    "switchboard" the per-switch chains. The first release wrote no "under_way"."""
    signals = [
        {"kind": family.kind, **vars(calibration.baselines[family]), **vars(each)}
        for family, each in calibration.by_family.items()
    ]
    return {
        "envelopes": [vars(gaussian) for gaussian in reference.gaussians.values()],
        "switchboard": reference.switch_chains and vars(reference.switch_chains),
        "signals": signals,
        "under_way": reference.under_way,
        **{name: getattr(calibration, name) for name in ("location", "scale", "span")},
    }


def rebuild(
    model: Model, codebook: Codebook | None, saved: dict[str, Any]
) -> tuple[Reference, Calibration]:
    """The inverse of `describe`. A state that does not fit the model raises `ValueError`."""
    net, context = model.net, context_of(model.net)
    gaussians = {}
    for variable, fields in zip(measured(net), saved["envelopes"], strict=True):
        size = variable.size
        table = (1 + (context.size if context else 0), size)
        gaussians[variable] = ConditionalGaussian(
            **_arrays(fields, centre=table, scale=table, precision=(size, size), jitter=(size,))
        )

    widths, switch_chains = families(net, codebook), None
    if codebook and TOGGLES in widths:
        codes = codebook.owners.shape
        switch_chains = SwitchChains(
            **_arrays(saved["switchboard"], keep=codes, leave=codes, enter=codes)
        )

    baselines, by_family = {}, {}
    for family, fields in zip(widths, saved["signals"], strict=True):
        if fields["kind"] != family.kind:
            raise ValueError("the score's signals do not fit the model")
        width, windows = (widths[family],), np.asarray(fields["windows"], np.int64)
        count = (len(windows),)
        if not ((np.diff(windows, prepend=0) > 0).all() and windows[-1] <= LONGEST_WINDOW):
            raise ValueError("the score's windows are out of order, or too long")
        baselines[family] = RunningBaseline(
            **_arrays(fields, mean=width, variance=width, weights=(2,))
        )
        by_family[family] = FamilyCalibration(
            windows, **_arrays(fields, units=count + width, location=count, scale=count)
        )
    law = map(float, _arrays(saved, location=(), scale=(), span=()).values())
    reference = Reference(model, gaussians, switch_chains, saved.get("under_way") is True)
    return reference, Calibration(baselines, by_family, *law)


def _arrays(fields: dict[str, Any], **shapes: tuple[int, ...]) -> dict[str, np.ndarray]:
    arrays = {name: np.asarray(fields[name], np.float64) for name in shapes}
    for name, array in arrays.items():
        sound = np.isfinite(array) & (array > (0 if name in _POSITIVE else -np.inf))
        if array.shape != shapes[name] or not sound.all():
            raise ValueError(f"the score's {name!r} does not fit the model")
    return arrays

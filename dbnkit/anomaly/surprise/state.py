"""What the surprise score keeps in a model file. Every later release must be able to read it.

The first keys are those of format 1, where "envelopes" holds the conditional Gaussians and
"switchboard" the per-switch chains. A file that lacks the later ones is a special case of the same
score: it has no views, no faults, no pooled signals, baselines without a gate, and `FIRST_RULES`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dbnkit import storage
from dbnkit.anomaly.surprise import roles, views
from dbnkit.anomaly.surprise.baseline import RunningBaseline
from dbnkit.anomaly.surprise.calibration import ungated
from dbnkit.anomaly.surprise.conditional_gaussian import ConditionalGaussian
from dbnkit.anomaly.surprise.families import TOGGLES, Family, pools
from dbnkit.anomaly.surprise.readings import Screen
from dbnkit.anomaly.surprise.recurrence import Calibration, FamilyCalibration, Rules
from dbnkit.anomaly.surprise.signals import Reference
from dbnkit.anomaly.surprise.switch_chains import Codebook, SwitchChains
from dbnkit.anomaly.surprise.views import View
from dbnkit.model import Model
from dbnkit.network.variables import Variable

LONGEST_WINDOW = 2**16
FIRST_RULES = Rules(
    knee=50.0, knee_of_nats=1e30, heaviest=0.25, temperature=1.0, ended=np.inf, unseen=-np.inf
)

_POSITIVE = {"scale", "span", "variance", "weights", "units", "quietest", "patience"}
_POSITIVE |= {"knee", "knee_of_nats", "temperature"}
_SCREEN = "moving", "finest", "absent", "zero"

Saved = dict[str, Any]


def describe(reference: Reference, calibration: Calibration) -> Saved:
    return {
        "envelopes": [vars(gaussian) for gaussian in reference.gaussians.values()],
        "switchboard": reference.switch_chains and vars(reference.switch_chains),
        "signals": [
            {"kind": family.kind, **_fields(calibration.baselines[family]), **vars(each)}
            for family, each in calibration.by_family.items()
        ],
        **{name: getattr(calibration, name) for name in ("location", "scale", "span")},
        "under_way": reference.under_way,
        "rules": None if calibration.rules == FIRST_RULES else calibration.rules._asdict(),
        "screens": [
            {name: getattr(s, name) for name in _SCREEN} for s in reference.screens.values()
        ],
        "steadfast": reference.steadfast,
        "views": [
            {"name": name, "model": storage.checked_document(view.model)}
            | {"visited": view.visited, "rarity": view.rarity}
            | vars(view.gaussian)
            for name, view in reference.views.items()
        ],
        "faults": [
            {"name": name, "model": storage.checked_document(fault)}
            for name, fault in reference.faults.items()
        ],
    }


def rebuild(model: Model, codebook: Codebook | None, saved: Saved) -> tuple[Reference, Calibration]:
    """The inverse of `describe`. A state that does not fit the model raises `ValueError`."""
    rules = FIRST_RULES
    if saved.get("rules") is not None:
        rules = Rules(
            *map(float, _arrays(saved["rules"], **dict.fromkeys(Rules._fields, ())).values())
        )
    reference = _reference(model, codebook, saved, first=rules is FIRST_RULES)
    widths = reference.families
    if rules is not FIRST_RULES:
        widths = widths | dict.fromkeys(pools(widths), 1)
    baselines, by_family = {}, {}
    for (family, width), fields in zip(widths.items(), saved["signals"], strict=True):
        baselines[family], by_family[family] = _family(family, width, fields)
    location, scale, span = map(float, _arrays(saved, location=(), scale=(), span=()).values())
    return reference, Calibration(baselines, by_family, location, scale, span, rules)


def _reference(model: Model, codebook: Codebook | None, saved: Saved, first: bool) -> Reference:
    net, context = model.net, roles.context_of(model.net)
    pairs = zip(roles.measured(net), saved["envelopes"], strict=True)
    gaussians = {variable: _gaussian(fields, variable, context) for variable, fields in pairs}
    screens = {variable: Screen.wild_only(gaussians[variable]) for variable in roles.regressed(net)}
    for v, fields in () if first else zip(screens, saved["screens"], strict=True):
        arrays = _arrays(fields, **dict.fromkeys(_SCREEN, (v.size,)))
        screens[v] = Screen(gaussians[v], **arrays, fills=True)
    codes, chains = codebook.owners.shape if codebook else (), None
    if TOGGLES in roles.families(net, codebook):
        chains = SwitchChains(**_arrays(saved["switchboard"], keep=codes, leave=codes, enter=codes))

    steadfast = None
    if codebook and not first:
        steadfast = _arrays(saved, steadfast=codebook.unseen.shape)["steadfast"] > 0

    def network(fields: Saved) -> Model:
        return storage.from_document(fields["model"], model.device, (), model.backend)

    def view(fields: Saved) -> View:
        own, rarity = network(fields), fields["rarity"]
        state, variable = views.context_of(own.net), roles.viewed(net)
        if variable is None or views.sensors_of(own.net).size != variable.size:
            raise ValueError("a view does not fit the model")
        if rarity is not None:
            rarity = _arrays(fields, rarity=(state.size, *codes))["rarity"]
        visited = _arrays(fields, visited=(state.size,))["visited"] > 0
        return View(own, _gaussian(fields, variable, state), visited, rarity)

    return Reference(
        *(model, gaussians, screens, codebook, chains),
        views={fields["name"]: view(fields) for fields in saved.get("views", ())},
        faults={fields["name"]: network(fields) for fields in saved.get("faults", ())},
        steadfast=steadfast,
        under_way=saved.get("under_way") is True,
    )


def _gaussian(fields: Saved, variable: Variable, context: Variable | None) -> ConditionalGaussian:
    size = variable.size
    table = (1 + (context.size if context else 0), size)
    return ConditionalGaussian(
        **_arrays(fields, centre=table, scale=table, precision=(size, size), jitter=(size,))
    )


def _family(family: Family, size: int, fields: Saved) -> tuple[RunningBaseline, FamilyCalibration]:
    if fields["kind"] != family.kind:
        raise ValueError("the score's signals do not fit the model")
    windows = np.asarray(fields["windows"], np.int64)
    if not ((np.diff(windows, prepend=0) > 0).all() and windows[-1] <= LONGEST_WINDOW):
        raise ValueError("the score's windows are out of order, or too long")
    one, two, count = (size,), (2, size), (len(windows),)
    if "gate" in fields:
        shapes = {"weights": two, "quietest": one, "gate": two, "patience": one}
        baseline = RunningBaseline(**_arrays(fields, mean=one, variance=one, **shapes))
    else:
        baseline = ungated(**_arrays(fields, mean=one, variance=one, weights=(2,)))
    laws = _arrays(fields, units=count + one, location=count, scale=count)
    return baseline, FamilyCalibration(windows, **laws)


def _fields(baseline: RunningBaseline) -> Saved:
    return {name: getattr(baseline, name) for name in baseline.__dataclass_fields__}


def _arrays(fields: Saved, **shapes: tuple[int, ...]) -> dict[str, np.ndarray]:
    arrays = {name: np.asarray(fields[name], np.float64) for name in shapes}
    for name, array in arrays.items():
        sound = np.isfinite(array) & (array > (0 if name in _POSITIVE else -np.inf))
        if array.shape != shapes[name] or not sound.all():
            raise ValueError(f"the score's {name!r} does not fit the model")
    return arrays

"""Gather the report's contents, and write them into one file with its style and script."""

from __future__ import annotations

import base64
import hashlib
import json
import os
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from dbnkit import __version__
from dbnkit.anomaly import Assessment, Detector
from dbnkit.atomic import replacing
from dbnkit.data import Encoder, Recordings, Sequences
from dbnkit.data.sequences import as_numpy, flat_columns
from dbnkit.errors import DataError
from dbnkit.model import Model
from dbnkit.network.variables import Continuous, Discrete, state_values, whole_number
from dbnkit.report import packing
from dbnkit.report.cards import card
from dbnkit.report.peers import Peers

MOST_DRAWN = 200

_LEVELS = 2_000_000  # values in all the curves together, which take 5.3 MB
_MOST_NOTES = 100
_SCRIPTS = ("draw.js", "fleet.js", "lanes.js", "card.js", "main.js")


def write_report(
    path: str | os.PathLike[str],
    detector: Detector,
    data: Any,
    assessment: Assessment | None = None,
    *,
    top: int = 20,
    title: str = "Anomaly report",
) -> None:
    """Write one HTML file that needs no network: the ranking, and charts of the top recordings.

    Args:
        path: The file. An earlier one is replaced only once the new one is whole.
        detector: A fitted detector, with any score.
        data: What `detector.assess` takes.
        assessment: The result of `detector.assess(data)`, to save scoring again.
        top: How many of the most anomalous recordings to draw. At most 200.
        title: The page's heading.
    """
    top = whole_number(top, "`top`", 0, MOST_DRAWN)
    detector._require_fitted()
    if not isinstance(data, Recordings):
        data = detector._prepare(data)[0]
    found = detector.assess(data) if assessment is None else assessment
    if found.ids != data.ids or [len(times) for times in found.times] != data.lengths:
        raise DataError(
            "The assessment is of other recordings. Give detector.assess(data), or none."
        )
    text = _page({"title": str(title), **_contents(detector, data, found, top)})
    with replacing(Path(path)) as (draft,):
        # A file name that is not Unicode leaves lone surrogates. Escaped, they are valid JSON.
        draft.write_bytes(text.encode("utf-8", "backslashreplace"))


def _contents(detector: Detector, data: Sequences, found: Assessment, top: int) -> dict[str, Any]:
    fleet = data if isinstance(data, Recordings) else _as_recordings(data, detector.model_)
    encoder = detector.encoder_ or Encoder.fit(fleet)
    peers = Peers(fleet, encoder)
    order = sorted(range(len(fleet)), key=lambda i: (-found.scores[i], found.ids[i]))
    drawn = [(rank, i) for rank, i in enumerate(order[:top], 1) if len(found.times[i])]
    paths = _viterbi(detector, data[[i for _, i in drawn]])
    variables = detector.model_.net.variables.values() if detector.model_ else ()
    watched = encoder.sensors if any(isinstance(v, Continuous) for v in variables) else []
    notes = [*fleet.notices, *(f"Skipped {each.id}: {each.reason}" for each in fleet.skipped)]
    return {
        "version": __version__,
        "method": detector._fitted_score,
        "threshold": None if found.threshold is None else packing.number(float(found.threshold)),
        "flagged": int(found.flagged.sum()),
        "caveats": found.caveats,
        "sensors": encoder.sensors,
        "switches": encoder.switches,
        "skipped": len(fleet.skipped),
        "notes": notes[:_MOST_NOTES],
        "unlisted": len(notes[_MOST_NOTES:]),
        "band": peers.description if encoder.sensors else None,
        "ranking": _ranking(found),
        "cards": [
            {"rank": rank, **card(i, found, peers, path, watched, _LEVELS // len(drawn))}
            for (rank, i), path in zip(drawn, paths, strict=True)
        ],
    }


def _ranking(found: Assessment) -> dict[str, list[Any]]:
    """The ranking's columns, with the channels of each recording's chief event."""
    table = found.ranking().drop(columns=["rank", "peak_time", "flagged"], errors="ignore")
    columns = {str(name): list(map(packing.number, table[name].tolist())) for name in table}
    if found.events:
        chief = {event.id: ", ".join(event.channels[:3]) for event in reversed(found.events)}
        columns["chief event in"] = [chief.get(id_) for id_ in columns["id"]]
    return columns


def _viterbi(detector: Detector, data: Sequences) -> list[dict[str, np.ndarray]]:
    """For each recording, the `[T]` states of each hidden variable, unless it is impossible."""
    model = detector.model_
    hidden = [v for v in model.net.hidden if isinstance(v, Discrete)] if model else []
    hidden = [variable for variable in hidden if not variable.static]
    if not (model and hidden and len(data)):
        return [{} for _ in data]
    paths = model.viterbi(detector._prepare(data)[1])
    return [
        {v.name: np.array(state_values(v), dtype=object)[as_numpy(paths[v][i])] for v in hidden}
        if log_prob.isfinite()
        else {}
        for i, log_prob in enumerate(paths.log_prob)
    ]


def _as_recordings(data: Sequences, model: Model | None) -> Recordings:
    """A network's own variables as channels: the discrete ones are the switches."""
    assert model is not None
    observed = [v for name, v in model.net.variables.items() if name in data.names and not v.hidden]
    switches = [variable.name for variable in observed if isinstance(variable, Discrete)]
    recordings = []
    for sequence, length in zip(data, data.lengths, strict=True):
        channels: dict[str, np.ndarray] = {}
        for variable in observed:
            shape = (length, variable.size) if isinstance(variable, Continuous) else length
            values = as_numpy(sequence.get(variable.name, np.full(shape, np.nan)))
            if isinstance(variable, Continuous):
                columns = dict(flat_columns({variable.name: values.reshape(shape)}))
                channels |= zip(map(str, variable.labels or columns), columns.values(), strict=True)
            elif isinstance(variable, Discrete):
                missing = values.dtype.kind == "i" and values == -1
                channels[variable.name] = np.where(missing, np.array(None), values)
        recordings.append(channels)
    return Recordings(recordings, data.ids, switches=switches)


def _page(contents: dict[str, Any]) -> str:
    """All that came from the data travels as JSON, and the script only ever sets it as text.

    Besides, the page's policy lets it load nothing, and run no script but its own.
    """
    assets = resources.files("dbnkit.report") / "assets"
    script = "\n".join((assets / name).read_text(encoding="utf-8") for name in _SCRIPTS)
    data = json.dumps(contents, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
    return Template((assets / "page.html").read_text(encoding="utf-8")).substitute(
        style=(assets / "page.css").read_text(encoding="utf-8"),
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        data=data.replace("<", "\\u003c"),
    )

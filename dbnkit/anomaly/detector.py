"""From recordings to a ranking, with scikit-learn's habits."""

from __future__ import annotations

import copy
import inspect
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from dbnkit import storage
from dbnkit.anomaly.assessment import Assessment
from dbnkit.anomaly.events import Event
from dbnkit.anomaly.methods import Method, method_named
from dbnkit.anomaly.monitor import Monitor
from dbnkit.anomaly.networks import Declaration, declare, feed, gallery, step_by_step, variants
from dbnkit.anomaly.pauses import without_pauses
from dbnkit.anomaly.sharded import Encode, Findings, Scoring, encoded
from dbnkit.anomaly.surprise.method import Surprise
from dbnkit.cpds.regression.base import Regression
from dbnkit.data import Encoder, ReadOptions, Recordings, Sequences, read
from dbnkit.data.recordings import has_clock
from dbnkit.errors import DataError, DbnkitError, DbnkitWarning, DeclarationError, ModelFileError
from dbnkit.learning.em import FitReport
from dbnkit.learning.selection import search
from dbnkit.model import Model
from dbnkit.network.dbn import DBN
from dbnkit.network.variables import whole_number
from dbnkit.runtime.backends import check_backend
from dbnkit.runtime.engine import available
from dbnkit.storage import archive

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client
    from sklearn.utils import Tags


class Detector:
    """Learns what a fleet is like, and scores how far each sequence departs from it.

    `data` is `Recordings`, anything that `dbnkit.read` takes, or a list of
    `{"sensors": [T, D], "mode": [T]}`. Sensors are standardised, and each combination of the
    switches becomes a mode. If `model` is a `DBN`, a list of its variables' values is used as is.

    To scikit-learn it is an outlier detector whose samples are sequences. `score` is a parameter
    and not a method, so give a search its `scoring`.

    Args:
        score: "surprise", or one of the paper's: "kl", "ll", "var", "smm" or "mkad".
        model: A gallery name, a function of `modes`, `phases` and `sensors` that returns a
            network, or a network, of which a copy is fitted. The default suits the score.
        phases: The number of hidden states. The default is the model's own, or else 5. The
            surprise score's model takes fewer if there is little data. "auto" fits each number
            up to 8, and keeps the best by BIC.
        false_alarm_rate: The share of normal sequences that the surprise score may flag. It can
            be changed without fitting again.
        max_iter, tol, restarts, seed, progress: As for `Model.fit`.
        device, backend: As for `DBN.compile`. Neither is saved.
        memory_limit: Bytes for the work, beyond data that are already in memory. It is not saved.
        views: For the surprise score, `{name: function}` of further networks that say what is
            normal, or gallery names. The default is those of `declarations.progress` and
            `declarations.operating_points` that the data bear out.
        faults: Likewise, networks that say how the model's hidden state may go wrong. The default
            is `declarations.phase_change`, if the model holds its phase through a run.

    Attributes:
        model_: The fitted `Model`.
        views_, faults_: The `Model` of each that is in use, by name.
        encoder_: The `Encoder` of the recordings.
        options_: The `ReadOptions` with which new files are read like those it was fitted to.
        report_: The `FitReport`. It is None after `load`.
        search_: The table of `dbnkit.search`, if the last `fit` chose the phases, or else None.
    """

    model_: Model | None
    encoder_: Encoder | None
    options_: ReadOptions | None
    report_: FitReport | None
    search_: pd.DataFrame | None = None
    _method: Method
    _said: Sequence[str] = ()  # the caveats that `fit` gave, which need no second warning

    def __init__(
        self,
        score: str = "surprise",
        model: str | Declaration | DBN | None = None,
        phases: int | Literal["auto"] | None = None,
        *,
        false_alarm_rate: float = 0.01,
        max_iter: int = 100,
        tol: float | None = 1e-5,
        restarts: int | None = None,
        seed: int | None = 0,
        device: str = "cpu",
        progress: bool | None = None,
        memory_limit: int = 4 * 2**30,
        backend: str = "auto",
        views: Mapping[str, str | Declaration] | None = None,
        faults: Mapping[str, str | Declaration] | None = None,
    ) -> None:
        self.score, self.model, self.phases = score, model, phases
        self.false_alarm_rate = false_alarm_rate
        self.max_iter, self.tol, self.restarts, self.seed = max_iter, tol, restarts, seed
        self.device, self.progress, self.memory_limit = device, progress, memory_limit
        self.backend, self.views, self.faults = backend, views, faults

    def __repr__(self) -> str:
        defaults = inspect.signature(Detector).parameters
        changed = (f"{k}={v!r}" for k, v in self.get_params().items() if v != defaults[k].default)
        return f"Detector({', '.join(changed)})"

    def __sklearn_tags__(self) -> Tags:
        # Inheriting this from BaseEstimator would make every command import scikit-learn.
        from sklearn.utils import InputTags, Tags, TargetTags

        inputs = InputTags(two_d_array=False, three_d_array=True, dict=True, allow_nan=True)
        return Tags("outlier_detector", TargetTags(required=False), input_tags=inputs)

    @property
    def views_(self) -> dict[str, Model]:
        views = self._method.reference.views if isinstance(self._method, Surprise) else {}
        return {name: view.model for name, view in views.items()}

    @property
    def faults_(self) -> dict[str, Model]:
        return dict(self._method.reference.faults) if isinstance(self._method, Surprise) else {}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments."""
        return {name: getattr(self, name) for name in inspect.signature(Detector).parameters}

    def set_params(self, **parameters: Any) -> Self:
        """Change some of the constructor's arguments, for the next `fit`."""
        if unknown := parameters.keys() - self.get_params().keys():
            raise DeclarationError(f"A Detector has no parameter {min(unknown)!r}.")
        vars(self).update(parameters)
        return self

    def fit(
        self,
        data: Any,
        y: Any = None,
        *,
        checkpoint: str | os.PathLike[str] | None = None,
        client: Client | None = None,
    ) -> Self:
        """Learn from unlabelled sequences. `y` is ignored, and the rest is as for `Model.fit`."""
        kind, rate, limit = method_named(self.score), self._rate(), self._limit()
        if self.model is not None and not kind.takes_model:
            raise DeclarationError(f"The score {self.score!r} has a model of its own. Choose none.")
        data = _as_sequences(data, None, self.model if isinstance(self.model, DBN) else None)
        encoder = Encoder.fit(data) if isinstance(data, Recordings) else None
        method = kind(encoder, self.seed, self.max_iter)
        method.choose(views=self.views, faults=self.faults)
        nets = self._networks(method, encoder, sum(data.lengths))
        encode = partial(_values, next(iter(nets.values()), None), encoder)
        extended = encoded(partial(_extended, method, encode), data, limit)
        model, report, table = None, None, None
        if nets:
            with warnings.catch_warnings():
                if self.model is None and method.tolerated:
                    warnings.filterwarnings("ignore", method.tolerated, DbnkitWarning)
                values = without_pauses(extended)[0]
                model, report, table = self._best(
                    nets, values, checkpoint=checkpoint, client=client
                )
        method.fit(model, extended)
        self.model_, self.encoder_, self.report_, self._method = model, encoder, report, method
        self.search_ = table
        self.options_, self._fitted_score = getattr(data, "options", None), self.score
        self._said = method.caveats(rate)
        _warn(self._said)
        return self

    def assess(self, data: Any, *, client: Client | None = None) -> Assessment:
        """Score every sequence and every step, here or on a Dask `client`'s workers. Higher is
        more anomalous."""
        data = self._read(data)
        threshold = self._threshold()
        found, events = self._score(data, threshold, client)
        times = getattr(data, "times", None) or [np.arange(float(n)) for n in data.lengths]
        events = _with_units_and_times(events, data) if isinstance(data, Recordings) else events
        _warn(caveats := self._method.caveats(self._rate(), found), self._said)
        scores = found.sequences, found.steps
        return Assessment(list(data.ids), *scores, times, found.columns, threshold, events, caveats)

    def score_samples(self, data: Any, *, client: Client | None = None) -> np.ndarray:
        """`[N]`: the opposite of the anomaly scores. As in scikit-learn, lower is more abnormal."""
        return -self._score(self._read(data), None, client)[0].sequences

    def decision_function(self, data: Any) -> np.ndarray:
        """`[N]`: `score_samples`, shifted so that flagged sequences are negative. The paper's
        scores flag nothing, and are not shifted."""
        return self.score_samples(data) + (self._threshold() or 0.0)

    def predict(self, data: Any) -> np.ndarray:
        """`[N]`: as in scikit-learn, -1 for each flagged sequence and 1 for the others."""
        if self._threshold() is None:
            raise DeclarationError(
                f"The score {self._fitted_score!r} has no threshold, so it flags nothing. Rank by "
                "score_samples, or fit again with the default score."
            )
        return np.where(self.decision_function(data) < 0, -1, 1)

    def fit_predict(self, data: Any, y: Any = None) -> np.ndarray:
        """`fit`, and then `predict` the same sequences."""
        return self.fit(data).predict(data)

    def stream(self) -> Monitor:
        """A monitor that gives the surprise score of a new sequence, one row at a time."""
        self._require_fitted()
        if not isinstance(self._method, Surprise):
            raise DeclarationError(
                f"Only the surprise score can be given live, and this is {self._fitted_score!r}. "
                "Fit again with the default score."
            )
        _warn(self._method.caveats(self._rate()), self._said)
        return Monitor(self._method, self._method.threshold(self._rate()))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, the encoder and the reading options to one file."""
        self._require_fitted()
        settings = {**self.get_params(), "score": self._fitted_score, "device": "cpu"}
        del settings["memory_limit"], settings["backend"], settings["views"], settings["faults"]
        if not isinstance(self.model, str):
            settings["model"] = None
        detector = {
            "settings": {
                k: v.item() if isinstance(v, np.generic) else v for k, v in settings.items()
            },
            "encoder": self.encoder_ and self.encoder_.to_dict(),
            "options": self.options_ and self.options_.to_dict(),
            "method": self._method.state(),
        }
        document = storage.checked_document(self.model_) if self.model_ else {}
        archive.write(Path(path), {**document, "attachments": {"detector": detector}})

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], device: str = "cpu", *, backend: str = "auto"
    ) -> Detector:
        """Open a file that `save` or the command line wrote."""
        path, _ = Path(path), check_backend(backend, available(device))
        document = archive.read(path)
        model = (
            storage.from_file(document, path, device, (), backend)
            if "network" in document
            else None
        )
        if model is not None and "detector" not in model.attachments:
            raise ModelFileError(
                f"{path} holds a bare model, which says nothing of how to read recordings. Open "
                "it with dbnkit.load, or make a file with Detector.save or `dbnkit fit`."
            )
        try:
            saved = document["attachments"]["detector"]
            detector = cls(**{**saved["settings"], "device": device, "backend": backend})
            detector.model_, detector.report_, detector._fitted_score = model, None, detector.score
            detector.encoder_ = saved["encoder"] and Encoder.from_dict(saved["encoder"])
            detector.options_ = saved["options"] and ReadOptions.from_dict(saved["options"])
            detector._method = method_named(detector.score)(detector.encoder_, detector.seed)
            detector._method.reopen(model, saved["method"])
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise archive.damaged(path, error) from None
        return detector

    def _prepare(self, data: Any) -> tuple[Sequences, Sequences]:
        """The data as they were read, and as the method takes them."""
        data = self._read(data)
        return data, self._method.extend(self._encode(data), data)

    def _read(self, data: Any) -> Sequences:
        self._require_fitted()
        own = self.model_.net if self.model_ and self.encoder_ is None else None
        return _as_sequences(data, self.options_, own)

    @property
    def _encode(self) -> Encode:
        return partial(_values, self.model_.net if self.model_ else None, self.encoder_)

    def _score(self, data: Sequences, threshold: float | None, client: Client | None) -> Findings:
        scoring = Scoring(self._method, self.model_, self._encode, threshold, self._limit())
        return scoring.run(data, client)

    def _threshold(self) -> float | None:
        self._require_fitted()
        return self._method.threshold(self._rate())

    def _limit(self) -> int:
        return whole_number(self.memory_limit, "`memory_limit`", 1)

    def _networks(self, method: Method, encoder: Encoder | None, steps: int) -> dict[Any, DBN]:
        """Those to choose from, by their phases. A method without a network has none."""
        choice = method.default_model() if self.model is None else self.model
        if choice is None or isinstance(choice, DBN):
            return {} if choice is None else {None: copy.deepcopy(choice)}
        if isinstance(choice, Model) or not (isinstance(choice, str) or callable(choice)):
            raise DeclarationError("`model` must be a gallery name, a function or a DBN.")
        assert encoder is not None
        function = gallery(choice) if isinstance(choice, str) else choice
        modes = encoder.modes if encoder.switches else None
        network = partial(declare, function, modes, sensors=encoder.sensors)
        if self.phases == "auto":
            return variants(network, method.fewest_phases)
        if self.phases is None:
            return {None: network(method.default_phases(steps) if self.model is None else None)}
        return {self.phases: network(whole_number(self.phases, '`phases`, unless "auto",', 1))}

    def _best(
        self, nets: dict[Any, DBN], data: Sequences, **options: Any
    ) -> tuple[Model, FitReport, pd.DataFrame | None]:
        """Fit each network for which the data suffice. If there are several, BIC chooses."""
        affordable = [phases for phases, net in nets.items() if not _shortage(net, data)]
        if not affordable:
            raise DataError(_shortage(next(iter(nets.values())), data))
        for name in ("max_iter", "tol", "restarts", "seed", "progress"):
            options[name] = getattr(self, name)

        def compiled(phases: Any) -> Model:
            limit = self._limit()
            return nets[phases].compile(self.device, memory_limit=limit, backend=self.backend)

        if len(affordable) == 1:
            model = compiled(*affordable)
            return model, model.fit(data, **options), None
        table = search(compiled, data, phases=affordable, **options)
        return table["model"].iloc[0], table["report"].iloc[0], table

    def _rate(self) -> float:
        rate = self.false_alarm_rate
        if not isinstance(rate, float | np.floating) or not 0 < rate < 1:
            raise DeclarationError(
                f"`false_alarm_rate` must lie between 0 and 1, such as 0.01 for 1%, not {rate!r}."
            )
        return float(rate)

    def _require_fitted(self) -> None:
        if not hasattr(self, "_method"):
            raise DbnkitError("This Detector is not fitted yet. Call fit first.")


def _warn(caveats: Sequence[str], said: Sequence[str] = ()) -> None:
    for caveat in caveats:
        if caveat not in said:
            warnings.warn(caveat, DbnkitWarning, stacklevel=3)


def _as_sequences(data: Any, options: ReadOptions | None, net: DBN | None) -> Sequences:
    """Recordings, unless there is a `net` and the data are its own variables."""
    if isinstance(data, Recordings):
        return data
    listed = isinstance(data, list | tuple) and data and all(isinstance(s, Mapping) for s in data)
    sequences = Sequences(data) if listed else data
    if not isinstance(sequences, Sequences):
        return read(data, options=options)
    if net is not None:
        return step_by_step(net, sequences)
    if not {"sensors", "mode"} >= set(sequences.names) and "sensors" not in sequences.names:
        return read(dict(zip(sequences.ids, sequences, strict=True)), options=options)
    recordings = []
    for sequence in sequences:
        matrix = np.asarray(sequence.get("sensors", np.empty((1, 0))))
        columns = {f"sensor_{i}": c for i, c in enumerate(matrix.reshape(len(matrix), -1).T)}
        if "mode" in sequence:
            mode = np.asarray(sequence["mode"])
            columns["mode"] = np.where(mode == -1, np.nan, mode) if mode.dtype.kind == "i" else mode
        recordings.append(columns)
    return Recordings(recordings, sequences.ids, switches=["mode"] * ("mode" in recordings[0]))


def _with_units_and_times(events: list[Event], data: Recordings) -> list[Event]:
    clocks = dict(zip(data.ids, data.times, strict=True))

    def completed(event: Event) -> Event:
        seconds, units = clocks[event.id], tuple(data.units.get(c, "") for c in event.channels)
        times = float(seconds[event.start]), float(seconds[event.end - 1])
        return replace(event, units=units, times=times if has_clock(data, seconds) else None)

    return list(map(completed, events))


def _values(net: DBN | None, encoder: Encoder | None, data: Sequences) -> Sequences:
    if encoder is None:
        return data
    values = encoder.transform(data)
    return values if net is None else feed(net, encoder, data, values)


def _extended(method: Method, encode: Encode, recordings: Sequences) -> Sequences:
    return method.extend(encode(recordings), recordings)


def _shortage(net: DBN, data: Sequences) -> str | None:
    """A complaint, unless each state of a regression has more steps than regressors."""
    for cpd in net:
        if isinstance(cpd, Regression):
            steps = sum(max(length - cpd.order, 0) for length in data.lengths)
            states = int(np.prod([v.size for v, _ in cpd.given if v in net.hidden_discrete]))
            if steps < (needed := states * (len(cpd.centre) + 1)):
                return (
                    f"There is too little data: {steps:,} steps, where {states} states of "
                    f"{cpd.child.size} channels need at least {needed:,}. Give more or longer "
                    "recordings, or use fewer phases or sensors."
                )
    return None

"""The paper's four model-based methods: a score for each step, and its variance for a flight."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from dbnkit.anomaly import scores
from dbnkit.anomaly.methods import Method, Scores
from dbnkit.anomaly.pauses import without_pauses
from dbnkit.data import Sequences
from dbnkit.errors import DeclarationError
from dbnkit.model import Model
from dbnkit.network.variables import Discrete


class _StepVariance(Method):
    def default_model(self) -> str:
        if self.encoder is None or (self.encoder.sensors and self.encoder.switches):
            return "sms_var"
        return "ar_hmm" if self.encoder.sensors else "smm"

    def steps(self, model: Model, data: Sequences) -> list[Tensor]:
        """The per-step scores, turned so that higher is stranger."""
        raise NotImplementedError

    def score(self, model: Model | None, data: Sequences) -> Scores:
        assert model is not None
        stretches, places = without_pauses(data)
        steps = [np.zeros(length) for length in data.lengths]
        judged = [np.arange(length) == 0 for length in data.lengths]
        for (position, where), found in zip(places, self.steps(model, stretches), strict=True):
            # A stretch's first step has no past to be judged by, just as a sequence's has none.
            later = slice(where.start + (where.start > 0), where.stop)
            steps[position][later] = found.cpu().numpy()[later.start - where.start :]
            judged[position][later] = True
        kept = (torch.from_numpy(each[mask]) for each, mask in zip(steps, judged, strict=True))
        return Scores(scores.variance(kept).numpy(), steps)


class PhaseKL(_StepVariance):
    """Watches "phase", or else the first hidden variable that an observed one depends on."""

    fewest_phases = 2

    def steps(self, model: Model, data: Sequences) -> list[Tensor]:
        seen = {parent for cpd in model.net if not cpd.child.hidden for parent, _ in cpd.given}
        hidden = [variable for variable in model.net.hidden if isinstance(variable, Discrete)]
        if not hidden:
            raise DeclarationError(
                "The KL score needs a model with a hidden variable. Choose another score or model."
            )
        watched = min(
            hidden,
            key=lambda variable: (variable.name != "phase", variable.static, variable not in seen),
        )
        return scores.phase_kl(model, data, watched)


class Likelihood(_StepVariance):
    def steps(self, model: Model, data: Sequences) -> list[Tensor]:
        return [-each for each in scores.step_log_likelihood(model, data)]


class SwitchLikelihood(Likelihood):
    takes_model = False

    def default_model(self) -> str:
        return "smm"


class VARResidual(_StepVariance):
    takes_model = False

    def default_model(self) -> str:
        return "var"

    def steps(self, model: Model, data: Sequences) -> list[Tensor]:
        return scores.prediction_error(model, data)

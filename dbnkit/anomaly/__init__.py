"""Anomaly scores for each step and each sequence, and a detector that ranks recordings."""

from dbnkit.anomaly import declarations, evaluation
from dbnkit.anomaly.assessment import Assessment
from dbnkit.anomaly.detector import Detector
from dbnkit.anomaly.events import Event
from dbnkit.anomaly.scores import phase_kl, prediction_error, step_log_likelihood, variance

__all__ = [
    "Assessment",
    "Detector",
    "Event",
    "declarations",
    "evaluation",
    "phase_kl",
    "prediction_error",
    "step_log_likelihood",
    "variance",
]

"""Declare a dynamic Bayesian network; get batched, log-space inference and learning."""

from importlib import import_module as _import_module
from pkgutil import extend_path as _extend_path
from typing import TYPE_CHECKING, Any

# In a checkout, this folder hides an installed copy, which is the one that holds `models`.
__path__ = _extend_path(__path__, __name__)
__version__ = "0.1.0"

if TYPE_CHECKING:
    from dbnkit import anomaly, interop, models, plot  # type: ignore[attr-defined]
    from dbnkit.coherence import check
    from dbnkit.cpds import durations
    from dbnkit.cpds.autoregression import LinearGaussian, VARGaussian, VARStudent
    from dbnkit.cpds.base import CPD
    from dbnkit.cpds.categorical import Categorical
    from dbnkit.cpds.countdown import Countdown
    from dbnkit.cpds.deterministic import Deterministic
    from dbnkit.cpds.gaussian import Gaussian
    from dbnkit.cpds.glm import GLM
    from dbnkit.cpds.hold import Hold
    from dbnkit.cpds.rate_matrix import RateMatrix
    from dbnkit.cpds.softmax import Softmax
    from dbnkit.data import Sequences, read
    from dbnkit.errors import (
        CoherenceError,
        DataError,
        DbnkitError,
        DbnkitWarning,
        DeclarationError,
        ModelFileError,
        TooLargeError,
    )
    from dbnkit.learning.selection import align, compare, search
    from dbnkit.model import Model
    from dbnkit.network.dbn import DBN
    from dbnkit.network.soft import Soft
    from dbnkit.network.variables import Continuous, Counter, Discrete
    from dbnkit.storage import load

# Names are imported on first use, so that the command line starts without torch.
_MODULES = {
    "anomaly": "anomaly",
    "durations": "cpds.durations",
    "interop": "interop",
    "models": "models",
    "plot": "plot",
}
_MEMBERS = {
    "coherence": ["check"],
    "cpds.autoregression": ["LinearGaussian", "VARGaussian", "VARStudent"],
    "cpds.base": ["CPD"],
    "cpds.categorical": ["Categorical"],
    "cpds.countdown": ["Countdown"],
    "cpds.deterministic": ["Deterministic"],
    "cpds.gaussian": ["Gaussian"],
    "cpds.glm": ["GLM"],
    "cpds.hold": ["Hold"],
    "cpds.rate_matrix": ["RateMatrix"],
    "cpds.softmax": ["Softmax"],
    "data": ["Sequences", "read"],
    "errors": [
        "CoherenceError",
        "DataError",
        "DbnkitError",
        "DbnkitWarning",
        "DeclarationError",
        "ModelFileError",
        "TooLargeError",
    ],
    "learning.selection": ["align", "compare", "search"],
    "model": ["Model"],
    "network.dbn": ["DBN"],
    "network.soft": ["Soft"],
    "network.variables": ["Continuous", "Counter", "Discrete"],
    "storage": ["load"],
}
_HOMES = {name: module for module, names in _MEMBERS.items() for name in names}
__all__ = [
    "CPD",
    "DBN",
    "GLM",
    "Categorical",
    "CoherenceError",
    "Continuous",
    "Countdown",
    "Counter",
    "DataError",
    "DbnkitError",
    "DbnkitWarning",
    "DeclarationError",
    "Deterministic",
    "Discrete",
    "Gaussian",
    "Hold",
    "LinearGaussian",
    "Model",
    "ModelFileError",
    "RateMatrix",
    "Sequences",
    "Soft",
    "Softmax",
    "TooLargeError",
    "VARGaussian",
    "VARStudent",
    "align",
    "anomaly",
    "check",
    "compare",
    "durations",
    "interop",
    "load",
    "models",
    "plot",
    "read",
    "search",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return _import_module(f"dbnkit.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(_import_module(f"dbnkit.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'dbnkit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

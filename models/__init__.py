"""The gallery: functions that each return a `DBN`, declared with the public API alone."""

from .additive_factorial_hmm import additive_factorial_hmm
from .ar_hmm import ar_hmm
from .coupled_hmm import coupled_hmm
from .factorial_hmm import factorial_hmm
from .free_phase_var import free_phase_var
from .glm_hmm import glm_hmm
from .gmm_hmm import gmm_hmm
from .hamilton import hamilton
from .hidden_sms_var import hidden_sms_var
from .hierarchical_hmm import hierarchical_hmm
from .hmm import hmm
from .hmm_mixture import hmm_mixture
from .hsmm import hsmm
from .input_output_hmm import input_output_hmm
from .left_to_right_hmm import left_to_right_hmm
from .mode_var import mode_var
from .overdispersed_sms_var import overdispersed_sms_var
from .recurrent_ar_hmm import recurrent_ar_hmm
from .smm import smm
from .sms_var import sms_var
from .var import var

__all__ = [
    "additive_factorial_hmm",
    "ar_hmm",
    "coupled_hmm",
    "factorial_hmm",
    "free_phase_var",
    "glm_hmm",
    "gmm_hmm",
    "hamilton",
    "hidden_sms_var",
    "hierarchical_hmm",
    "hmm",
    "hmm_mixture",
    "hsmm",
    "input_output_hmm",
    "left_to_right_hmm",
    "mode_var",
    "overdispersed_sms_var",
    "recurrent_ar_hmm",
    "smm",
    "sms_var",
    "var",
]

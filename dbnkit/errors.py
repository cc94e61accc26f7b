"""The errors that bad input raises. Each message names the cause and the cure."""


class DbnkitError(ValueError):
    """Base class of every error that dbnkit raises for bad input."""


class DeclarationError(DbnkitError):
    """A variable, a CPD or a network is not well formed."""


class DataError(DbnkitError):
    """Data or a recording cannot be read, or does not fit the model."""


class TooLargeError(DbnkitError):
    """The job is past a stated limit. It was refused before anything was allocated."""


class ModelFileError(DbnkitError):
    """A model cannot be saved, or a model file cannot be opened."""


class CoherenceError(DbnkitError):
    """A CPD or a model failed `dbnkit.check`."""


class DbnkitWarning(UserWarning):
    """The job went on, but its input deserves a look."""

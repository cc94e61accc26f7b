"""Model files: versioned JSON and arrays in one zip. Nothing in them is ever run."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from dbnkit.compiler.passes import PASSES
from dbnkit.errors import ModelFileError, TooLargeError
from dbnkit.network.randomness import default_generator_restored
from dbnkit.runtime.backends import check_backend
from dbnkit.runtime.engine import available
from dbnkit.storage import archive, declaration, state

if TYPE_CHECKING:
    from dbnkit.model import Model

_DTYPES = {"float64": torch.float64, "float32": torch.float32}


def save(model: Model, path: str | os.PathLike[str]) -> None:
    archive.write(Path(path), checked_document(model))


def checked_document(model: Model) -> dict[str, Any]:
    """A model's document, tried once: a file that would not open is worse than an error now."""
    document = to_document(model)
    try:
        from_document(document, classes={type(module) for module in model.modules()})
    except (RuntimeError, TypeError, ValueError) as error:
        raise ModelFileError(
            f"The model cannot be saved: calling its CPDs' constructors again does not give the "
            f"same parameters ({error}). Create all of them inside __init__."
        ) from error
    return document


def load(
    path: str | os.PathLike[str],
    device: str | torch.device = "cpu",
    *,
    classes: Iterable[type] = (),
    backend: str = "auto",
) -> Model:
    """Open a file that `Model.save`, `Detector.save` or the command line wrote.

    Args:
        path: The file.
        device: Where to compile the model.
        classes: Your own CPD classes. They are found by name once they are defined, so this is
            needed only to choose between two of one name.
        backend: As for `DBN.compile`. Like the device, it is not part of the file.
    """
    place = available(device)
    return from_file(
        archive.read(Path(path)), Path(path), place, classes, check_backend(backend, place)
    )


def from_file(
    document: Any,
    path: Path,
    device: str | torch.device = "cpu",
    classes: Iterable[type] = (),
    backend: str = "auto",
) -> Model:
    """`from_document`, for a document that may be nonsense."""
    if "network" not in document and "attachments" in document:
        raise ModelFileError(f"{path} holds a detector without a network. Use Detector.load.")
    try:
        return from_document(document, device, classes, backend)
    except (ModelFileError, TooLargeError):
        raise
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise archive.damaged(path, error) from None


def to_document(model: Model) -> dict[str, Any]:
    return {
        "network": declaration.describe(model.net),
        "state": state.capture(model.net),
        "dtype": str(model.dtype).removeprefix("torch."),
        "passes_off": [name for name in PASSES if name not in model.engine.passes],
        "memory_limit": model.engine.memory_limit,
        "attachments": model.attachments,
    }


def from_document(
    document: dict[str, Any],
    device: str | torch.device = "cpu",
    classes: Iterable[type] = (),
    backend: str = "auto",
) -> Model:
    with default_generator_restored():  # a constructor may draw starting values
        net = declaration.rebuild(document["network"], classes)
    state.restore(net, document["state"])
    passes = [name for name in PASSES if name not in document["passes_off"]]
    dtype, limit = _DTYPES[document["dtype"]], document["memory_limit"]
    model = net.compile(device, dtype, passes=passes, memory_limit=limit, backend=backend)
    model.attachments = dict(document["attachments"])
    return model

"""A fit's progress in a file, from which the same fit can go on.

The file is an archive like a model's, and every later release must open it. It holds one entry:

    checkpoint
      format   1
      job      what must agree for a fit to resume: network, constraints, data and settings
      base     the network's state from which every start sets out
      starts   for each start so far, its history, its stop (null while it runs), its state,
               and optionally `others`: the shortfalls of the starts that a search passed over
      random   the state of the fit's generator, on which later starts depend
"""

from __future__ import annotations

import hashlib
import json
import os
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import torch

from dbnkit.errors import DeclarationError, ModelFileError
from dbnkit.learning.report import Start, Stop
from dbnkit.network.randomness import generator
from dbnkit.storage import archive, declaration, state

if TYPE_CHECKING:
    from dbnkit.model import Model

FORMAT = 1
# Iterations are passed over while writing would take more than this share of the time.
WRITING_SHARE = 0.05


class Checkpoint:
    """The file of one fit."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        model: Model,
        max_iter: int,
        tol: float | None,
        restarts: int | None,
        seed: int | None,
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise DeclarationError(f"`checkpoint` must be the path of a file, not {path!r}.")
        self.path, self.net = Path(path), model.net
        if self.path.is_dir() or not self.path.parent.is_dir():
            raise DeclarationError(
                f"The checkpoint {self.path} cannot be written. Name a file in an existing folder."
            )
        now = state.capture(self.net)
        constraints = {key: now[key] for key in ("frozen", "tied", "shared")}
        values = [now["values"].get(name) for name in now["frozen"]]
        self._job = {
            "network": _digest(declaration.describe(self.net)),
            "frozen or tied parameters": _digest([constraints, values]),
            "dtype": str(model.dtype).removeprefix("torch."),
            "max_iter": max_iter,
            "tol": tol,
            "restarts": restarts,
            "seed": None if seed is None else int(seed),
        }
        self._base: dict[str, Any] | None = None
        self._starts: list[dict[str, Any]] = []
        self._due = 0.0

    def open(self, checksum: int) -> bool:
        """Whether there is a fit of this data to resume. If so, the network is at its base."""
        self._job["data"] = checksum
        if not self.path.exists():
            return False
        try:
            self._resume(archive.read(self.path)["checkpoint"])
        except _Refused as refusal:
            raise ModelFileError(f"{self.path} {refusal}") from None
        except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
            raise ModelFileError(
                f"{self.path} is not a checkpoint that this dbnkit can read, or is damaged. Name "
                "another file, or delete this one to start afresh."
            ) from error
        return True

    def enter(self, attempt: int) -> Start | None:
        """With the network at its base, bring it to where a start was left, if it was begun."""
        self._base = self._base or state.capture(self.net)
        if attempt >= len(self._starts):
            return None
        saved = self._starts[attempt]
        state.restore(self.net, saved["state"])
        return Start(list(saved["history"]), saved["stop"], list(saved.get("others", ())))

    def note(self, attempt: int, start: Start) -> None:
        """Record a start with the network as it is now. Its end is always recorded."""
        began = time.monotonic()
        if began < self._due and not start.stop:
            return
        entry = {"history": list(start.history), "stop": start.stop, "others": start.others}
        self._starts[attempt : attempt + 1] = [{**entry, "state": state.capture(self.net)}]
        saved = {"format": FORMAT, "job": self._job, "base": self._base, "starts": self._starts}
        archive.write(
            self.path, {"checkpoint": {**saved, "random": generator().get_state().numpy()}}
        )
        self._due = began + (time.monotonic() - began) / WRITING_SHARE

    def _resume(self, saved: dict[str, Any]) -> None:
        if saved["format"] > FORMAT:
            raise _Refused("is a checkpoint from a newer dbnkit. Upgrade dbnkit.")
        if saved["job"]["restarts"] == 1:  # the default of earlier releases
            self._job["restarts"] = self._job["restarts"] or 1
        if changed := [key for key, value in saved["job"].items() if self._job[key] != value]:
            raise _Refused(
                f"is the checkpoint of another fit, which differs in: {', '.join(changed)}. Repeat "
                "that fit, name another file, or delete this one to start afresh."
            )
        for start in saved["starts"]:
            start["history"] = list(map(float, start["history"]))
            if start["stop"] not in (None, *get_args(Stop)):
                raise ValueError(f"there is no stop {start['stop']!r}")
            state.restore(self.net, start["state"])
        state.restore(self.net, saved["base"])
        generator().set_state(torch.from_numpy(saved["random"]))
        self._base, self._starts = saved["base"], saved["starts"]


class _Refused(Exception):
    """A sound checkpoint that this fit cannot use."""


def _digest(tree: Any) -> str:
    text = json.dumps(tree, default=lambda array: array.tolist(), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()

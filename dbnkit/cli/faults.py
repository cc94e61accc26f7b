"""How a command ends when its input or the machine fails it: with one line, and nothing left."""

from __future__ import annotations

import io
import os
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import click

from dbnkit.errors import DbnkitError
from dbnkit.memory import ReadingMemoryError, out_of_memory

_OUT_OF_MEMORY = (
    "Out of memory. Set a --memory-limit below what is free, or use fewer recordings or states."
)


@contextmanager
def one_line_errors() -> Iterator[None]:
    """Turn what a user or the machine can cause into a message. A bug keeps its traceback."""
    try:
        yield
    except ReadingMemoryError as error:
        raise click.ClickException(str(error)) from None
    except BrokenPipeError:
        raise
    except Exception as error:
        if out_of_memory(error):
            raise click.ClickException(_OUT_OF_MEMORY) from None
        if isinstance(error, DbnkitError):
            raise click.ClickException(str(error)) from None
        if isinstance(error, OSError):
            place = error.filename or _failed_output(error)
            cause = error.strerror or str(error)
            raise click.ClickException(f"{place}: {cause}" if place else cause) from None
        raise


@contextmanager
def orderly_termination() -> Iterator[None]:
    """Let SIGTERM and a closed terminal unwind the stack, as Ctrl-C does, so that all is tidied."""

    def leave(number: int, _: object) -> None:
        if not isinstance(sys.exception(), SystemExit):  # A second signal would cut that short.
            raise SystemExit(128 + number)

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for name in ("SIGTERM", "SIGHUP"):
                number = getattr(signal, name, None)
                if number and signal.getsignal(number) == signal.SIG_DFL:  # `nohup` stays in force
                    stack.callback(signal.signal, number, signal.signal(number, leave))
        yield


def escape_unprintable() -> None:
    """Write as an escape what the output's encoding lacks. Windows redirects in a code page."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def _failed_output(error: OSError) -> str | None:
    """The name of standard output, if printing raised the error. What is unwritten is dropped."""
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    if not any(frame.f_code is click.echo.__code__ for frame in frames):
        return None
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return "Standard output"

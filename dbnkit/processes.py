"""Sharing work among local processes, none of which outlives the caller."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any

from dbnkit.errors import DbnkitError


def map_in_processes(
    jobs: int | None, function: Callable[[Any], Any], items: Sequence[Any]
) -> Generator[Any, None, None]:
    """Like the built-in `map`, in up to `jobs` processes. None means one for each core."""
    # Unlike multiprocessing's, these processes do not run the user's script again.
    from joblib.externals import loky

    if (jobs := min(jobs or loky.cpu_count(), len(items))) <= 1:
        yield from map(function, items)
        return
    their_end, our_end = Pipe(duplex=False)
    pool = loky.ProcessPoolExecutor(
        jobs, initializer=_follow_parent, initargs=(their_end,), env={"OMP_NUM_THREADS": "1"}
    )
    with their_end:
        try:
            for future in [pool.submit(function, item) for item in items]:
                yield future.result()
        except BrokenExecutor as error:
            raise DbnkitError(
                f"One of the {jobs} processes that shared the work was killed, most likely for "
                "lack of memory. Use fewer: lower `jobs`, or on the command line --memory-limit."
            ) from error
        finally:
            our_end.close()  # Not `kill_workers=True`, which fails while tasks are queued.
            pool.shutdown()


def _follow_parent(pipe: Connection) -> None:
    """Leave Ctrl-C to the parent, and exit once it has closed its end of the pipe, or died."""

    def exit_with_parent() -> None:
        with suppress(EOFError, OSError):
            pipe.recv_bytes()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=exit_with_parent, daemon=True).start()

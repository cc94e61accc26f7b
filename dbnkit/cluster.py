"""Sharing work among the workers of a Dask cluster, and outliving the loss of any of them.

Dask runs a lost task again on a worker that is left. But if none is left, it waits without end,
and a task that names a dead worker is not even given to a new one. So while we wait for results we
watch the cluster, hand such tasks out again, and give up when no worker comes.

Dask itself is imported only when a cluster is used.
"""

from __future__ import annotations

import asyncio
import concurrent.futures
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, cast
from uuid import uuid4

from dbnkit.errors import DbnkitError, DeclarationError
from dbnkit.shards import divide

if TYPE_CHECKING:
    from distributed import Client, Future

PATIENCE = 30  # seconds to wait for a scheduler, or for a worker while there is none
WATCH_EVERY = 1.0  # seconds between looks at the cluster while waiting for results
RETRIES = 3  # how often a task is handed out again before it is blamed for its workers' deaths

_WORKERS_KEEP_DYING = (
    "Dask workers keep dying on the same part of the data, most likely for lack of memory. Lower "
    "the memory limit, or give the workers more. Their logs have the cause."
)


@dataclass
class Share:
    """One worker's part of a job: the task that makes it, and the result, which stays there."""

    task: Callable[[], Any]
    worker: str = field(init=False)
    result: Future = field(init=False)

    def give_to(self, client: Client, worker: str) -> Share:
        self.worker = worker
        self.result = client.submit(
            _run, self.task, key=f"shards-{uuid4().hex}", workers=[worker], allow_other_workers=True
        )
        return self


def connect(address: str) -> Client:
    """A client of the scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise DbnkitError("A scheduler needs Dask. Run: pip install 'dbnkit[dask]'") from None
    try:
        return Client(address, timeout=PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DbnkitError(
            f"No Dask scheduler answers at {address!r} ({error}). Give the address that "
            "`dask scheduler` printed, such as tcp://127.0.0.1:8786."
        ) from None


def share_out(
    client: Client, lengths: Sequence[int], task: Callable[[slice], Callable[[], Any]]
) -> list[Share]:
    """Give each worker the `task` of one slice of some sequences."""
    with _explaining_faults(client):
        workers = _workers(client)
        parts = divide(lengths, len(workers))
        return [Share(task(p)).give_to(client, w) for p, w in zip(parts, workers, strict=False)]


def visit(client: Client, task: Callable[[Any], Any], shares: Sequence[Share]) -> list[Any]:
    """Run `task` on the result of each share, on the worker that holds it."""

    def ask(share: Share, workers: list[str]) -> Future:
        # Dask deals a run of similar tasks out to whoever is idle, unless they name workers.
        # Naming them all stops that, and still lets the work move when one dies.
        anywhere = {"workers": workers, "allow_other_workers": True}
        return client.submit(task, share.result, pure=False, **anywhere)

    answers: list[Future] = []
    with _explaining_faults(client), _releasing(answers):
        workers = _workers(client)
        answers += [ask(share, workers) for share in shares]
        gathered, retries = _gather(client, answers), 0
        while not _finishes_soon(gathered):
            workers = _workers(client)
            if stranded := _stranded(client, shares, workers):
                if (retries := retries + 1) > RETRIES:
                    raise DbnkitError(_WORKERS_KEEP_DYING)
                for position in stranded:
                    load = Counter(share.worker for share in shares)
                    answers[position].release()
                    shares[position].give_to(client, min(workers, key=load.__getitem__))
                    answers[position] = ask(shares[position], workers)
                gathered = _gather(client, answers)
        return gathered.result()


def collect(client: Client, shares: Sequence[Share]) -> list[Any]:
    """Bring the shares' results here."""
    return visit(client, _itself, shares)


def map_on_cluster(
    client: Client, function: Callable[[Any], Any], items: Sequence[Any]
) -> Generator[Any, None, None]:
    """Like the built-in `map`, with each item going to whichever worker is free."""
    futures: list[Future] = []
    with _explaining_faults(client), _releasing(futures):
        _workers(client)
        futures += client.map(function, items, key=f"map-{uuid4().hex}", pure=False)
        for future in futures:
            gathered = _gather(client, [future])
            while not _finishes_soon(gathered):
                _workers(client)
            yield gathered.result()[0]


def _workers(client: Client) -> list[str]:
    """The addresses of the workers, once there is at least one."""
    while True:
        if client.status != "running":  # Asking would take the client's whole timeout to fail.
            raise ConnectionError(f"The client is {client.status}.")
        try:
            client.wait_for_workers(1, timeout=PATIENCE)
        except TimeoutError:
            raise DbnkitError(
                f"The Dask cluster has had no running worker for {PATIENCE} seconds. Start one "
                "with `dask worker`. A worker that is short of memory pauses, and does not count."
            ) from None
        if workers := sorted(client.nthreads()):
            return workers


def _stranded(client: Client, shares: Sequence[Share], workers: list[str]) -> list[int]:
    """The positions of the shares whose worker is gone, and which no other has taken over."""
    orphans = {share.result.key: i for i, share in enumerate(shares) if share.worker not in workers}
    if not orphans:
        return []
    running = {key for keys in client.processing().values() for key in keys}
    holders = client.who_has([shares[i].result for i in orphans.values()])
    return [i for key, i in orphans.items() if key not in running and not holders.get(key)]


def _gather(client: Client, futures: list[Future]) -> concurrent.futures.Future:
    """`client.gather` in the background, as it has no timeout. Releasing a future ends it."""
    gather = client.gather(list(futures), asynchronous=True)
    return asyncio.run_coroutine_threadsafe(gather, cast(Any, client.loop).asyncio_loop)


def _finishes_soon(gathered: concurrent.futures.Future) -> bool:
    return bool(concurrent.futures.wait([gathered], WATCH_EVERY).done)


@contextmanager
def _releasing(futures: list[Future]) -> Iterator[None]:
    """Withdraw what the list holds in the end, so that an abandoned job occupies no worker."""
    try:
        yield
    finally:
        for future in futures:
            future.release()


@contextmanager
def _explaining_faults(client: Client) -> Iterator[None]:
    """Say what has happened to the cluster. The errors of tasks themselves pass unchanged."""
    if not hasattr(client, "wait_for_workers"):
        raise DeclarationError(f"`client` must be a dask.distributed.Client, not {client!r}.")
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    try:
        yield
    except KilledWorker as error:
        raise DbnkitError(_WORKERS_KEEP_DYING) from error
    except Exception as error:
        cut_off = isinstance(error, CommClosedError | concurrent.futures.CancelledError)
        if not cut_off and client.status == "running":
            raise
        raise DbnkitError(
            "The connection to the Dask scheduler was lost, or the scheduler dropped the job. "
            "Check that it runs, and start the job again. A fit resumes from its checkpoint."
        ) from error


def _run(task: Callable[[], Any]) -> Any:
    return task()


def _itself(result: Any) -> Any:
    return result

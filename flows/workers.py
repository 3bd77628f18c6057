"""Run many tasks on Dask: in this process's threads, or on a cluster."""

import ctypes
import gc
import pickle
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, partial
from importlib.metadata import version
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any, Protocol, TypeVar

from catalogs.errors import CatalogError, ServiceError, redact

Shared = TypeVar("Shared")
Part = TypeVar("Part")
Answer = TypeVar("Answer")

_TASKS_PER_THREAD = 3
_CONNECT_SECONDS = 15
_NO_WORKER_SECONDS = 300
_POLL_SECONDS = 5
_FAILURES_IN_A_ROW = 2


class Workers(Protocol):
    @property
    def threads(self) -> int:
        """How many tasks run at once."""

    @property
    def spare_threads(self) -> int:
        """How many threads a task may use when it is the only one."""

    def run(
        self,
        task: Callable[[Shared, Part], Answer],
        shared: Shared,
        parts: Sequence[Part],
        on_done: Callable[[Answer], object],
    ) -> None:
        """Call ``task(shared, part)`` for every part, and ``on_done`` here with each answer, in any order."""


@contextmanager
def connect_workers(scheduler: str | None, count: int | None) -> Iterator[Workers]:
    """The cluster of ``scheduler``, or else ``count`` local threads: by default, one for each core."""
    if scheduler is None:
        from dask.system import CPU_COUNT

        yield LocalWorkers(count or CPU_COUNT)
        return
    from distributed import Client

    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise ServiceError(
            f"No Dask scheduler answers at {redact(scheduler)}. Check the address, as in tcp://host:8786, "
            "or leave out --scheduler to run on this machine."
        ) from None
    with client:
        yield ClusterWorkers(client, redact(scheduler))


def run_retrying(
    workers: Workers,
    task: Callable[[Shared, Part], Answer],
    shared: Shared,
    parts: Sequence[Part],
    on_done: Callable[[Answer], object],
) -> None:
    """:meth:`Workers.run`, in which a part that a service fails is tried once more after the others.

    Several such failures in a row end it, since the service is then down for all.
    """
    failed: list[Part] = []
    in_a_row = 0

    def note(outcome: tuple[int, Any]) -> None:
        nonlocal in_a_row
        position, answer = outcome
        in_a_row = in_a_row + 1 if isinstance(answer, ServiceError) else 0
        if not in_a_row:
            on_done(answer)
        elif in_a_row < workers.threads + _FAILURES_IN_A_ROW:
            failed.append(parts[position])
        else:
            raise answer

    if parts:
        workers.run(partial(_attempt, task), shared, list(enumerate(parts)), note)
    if failed:
        workers.run(task, shared, failed, on_done)


def _attempt(task: Callable[[Shared, Part], Answer], shared: Shared, numbered: tuple[int, Part]) -> tuple[int, Any]:
    position, part = numbered
    try:
        return position, task(shared, part)
    except ServiceError as error:
        return position, error.with_traceback(None)


def release_free_memory() -> None:
    """Give back what glibc keeps of freed memory: up to a gigabyte, in pieces too small for large arrays."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)


class LocalWorkers:
    """Threads are enough, because the kernels, GDAL and the compressors all release the GIL."""

    def __init__(self, threads: int) -> None:
        self.threads = self.spare_threads = threads

    def run(
        self,
        task: Callable[[Shared, Part], Answer],
        shared: Shared,
        parts: Sequence[Part],
        on_done: Callable[[Answer], object],
    ) -> None:
        import dask.threaded

        # Dask takes the greatest key first, as text. Going in order lets neighbours share the blocks that are cached.
        graph = {f"part-{len(parts) - index:09}": (partial(task, shared, part),) for index, part in enumerate(parts)}
        report = (None, None, None, lambda _key, answer, *_: on_done(answer), None)
        # Leaving the pool waits for running tasks, so that none still writes after a failure has been reported.
        with ThreadPoolExecutor(self.spare_threads, thread_name_prefix="tile") as pool:
            dask.threaded.get(graph, list(graph), pool=pool, callbacks=[report])


class ClusterWorkers:
    """Only a few tasks for each thread are ever on the scheduler, and what they share is sent once."""

    spare_threads = 1

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address

    def run(
        self,
        task: Callable[[Shared, Part], Answer],
        shared: Shared,
        parts: Sequence[Part],
        on_done: Callable[[Answer], object],
    ) -> None:
        from distributed import KilledWorker

        running: set[Any] = set()
        finished: SimpleQueue[Any] = SimpleQueue()
        try:
            threads, counted_at = self.threads, time.monotonic()
            self._check_versions()
            # A task rather than scattered data, which would be lost for good with the worker that held it.
            common = self._client.submit(pickle.loads, pickle.dumps(shared), pure=False)
            waiting = (self._client.submit(_on_a_worker, task, common, part, pure=False) for part in parts)
            for _ in parts:
                future = None
                while future is None:
                    if time.monotonic() - counted_at > 1:
                        threads, counted_at = self.threads, time.monotonic()
                    for started in islice(waiting, max(threads * _TASKS_PER_THREAD - len(running), 0)):
                        running.add(started)
                        started.add_done_callback(finished.put)
                    with suppress(Empty):
                        future = finished.get(timeout=_POLL_SECONDS)
                on_done(future.result())
                running.discard(future)
                future.release()
        except KilledWorker:
            raise CatalogError(
                "One task killed several Dask workers in a row, most likely by filling their memory. "
                "Give each worker thread 2 GB, or pass a smaller --tile-size."
            ) from None
        except (OSError, CancelledError):
            raise self._gone() from None
        finally:
            for future in running:
                future.release()

    @property
    def threads(self) -> int:
        """The cluster's threads, once it has any."""
        deadline = time.monotonic() + _NO_WORKER_SECONDS
        while not (threads := self._count_threads()):
            if time.monotonic() > deadline:
                raise ServiceError(
                    f"The Dask cluster at {self._address} has had no worker for {_NO_WORKER_SECONDS} s. Start one."
                )
            time.sleep(0.5)
        return threads

    def _count_threads(self) -> int:
        try:
            return sum(self._client.nthreads().values())
        except OSError:
            raise self._gone() from None

    def _gone(self) -> ServiceError:
        return ServiceError(f"The Dask scheduler at {self._address} went away. Run the job again.")

    def _check_versions(self) -> None:
        ours = version("stacfuse")
        for worker, theirs in self._client.run(version, "stacfuse", on_error="return").items():
            if theirs != ours and not isinstance(theirs, OSError):
                found = f"stacfuse {theirs}" if isinstance(theirs, str) else "no stacfuse"
                raise CatalogError(f"The Dask worker {worker} has {found}. Install stacfuse {ours} on every worker.")


def _on_a_worker(task: Callable[[Shared, Part], Answer], shared: Shared, part: Part) -> Answer:
    if sys.version_info < (3, 11, 10):
        _keep_the_profiler_from_deadlocking()
    return task(shared, part)


@cache
def _keep_the_profiler_from_deadlocking() -> None:
    """Dask samples every thread's frame. Early Python 3.11 can freeze if it collects garbage meanwhile (gh-106883)."""
    current_frames, lock = sys._current_frames, threading.RLock()

    def without_collecting() -> dict[int, Any]:
        with lock:
            was_enabled = gc.isenabled()
            gc.disable()
            try:
                return current_frames()
            finally:
                if was_enabled:
                    gc.enable()

    sys._current_frames = without_collecting

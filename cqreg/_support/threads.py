"""Keep threads out of each other's way."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from itertools import count
from multiprocessing import current_process
from typing import TypeVar

from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController

_Part = TypeVar("_Part")
_Result = TypeVar("_Result")
_AHEAD = 16

_lock = threading.Lock()
_limit = ExitStack()
_holders = 0


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS on one thread, so that it neither fights joblib nor changes the rounding.

    The limit is process-wide: the first thread in sets it and the last one out lifts it.
    """
    global _holders
    with _lock:
        if _holders == 0:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limit.close()


def worker_count(n_jobs: int) -> int:
    """joblib's own count asks Loky, which warns inside a worker of ``multiprocessing.Pool``.

    There the cores are busy with the other workers, so all cores means one.
    """
    backend = get_active_backend(prefer="threads")[0]
    if n_jobs < 0 and current_process().daemon and getattr(backend, "uses_threads", False):
        return 1
    return int(backend.effective_n_jobs(n_jobs))


def on_threads(
    task: Callable[[_Part], _Result], parts: Iterable[_Part], workers: int
) -> Iterator[_Result]:
    """The task's results, in order. joblib polls for them, which a fit of 0.1 s would feel."""
    if workers == 1:
        yield from map(task, parts)
        return
    pool, placed = ThreadPoolExecutor(workers), on_separate_cores(task, workers)
    running: deque[Future[_Result]] = deque()
    try:
        for part in parts:
            running.append(pool.submit(placed, part))
            if len(running) >= _AHEAD * workers:
                yield running.popleft().result()
        yield from (future.result() for future in running)
    finally:
        pool.shutdown(cancel_futures=True)


def on_separate_cores(task: Callable[..., _Result], workers: int) -> Callable[..., _Result]:
    """The task, for a pool of threads of which each is to keep to its own share of the cores.

    Threads that pass the interpreter lock to and fro wake each other, and Linux in a virtual
    machine then tends to leave them on one core.
    """
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if not 1 < workers <= len(cores):
        return task
    arrivals, own = count(), threading.local()

    def placed(*arguments: object) -> _Result:
        if not hasattr(own, "cores"):
            own.cores = cores[next(arrivals) % workers :: workers]
        with suppress(OSError):
            os.sched_setaffinity(0, own.cores)
        try:
            return task(*arguments)
        finally:
            with suppress(OSError):
                os.sched_setaffinity(0, cores)

    return placed

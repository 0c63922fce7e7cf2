"""Independent tasks: the one loop that hands them to an executor, and local and Dask executors."""

from __future__ import annotations

import gc
import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    InvalidStateError,
    ThreadPoolExecutor,
)
from contextlib import closing, contextmanager, suppress
from functools import cache, partial
from queue import Empty, SimpleQueue
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

from spn.support import progress
from spn.support.errors import SpnError
from spn.support.limits import usable_cores

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

    from distributed import Client

_DISTRIBUTION = "spn-toolkit"
_CONNECT_SECONDS = 10
_WATCH_SECONDS = 0.2
_SCHEDULER_LOST = "the Dask scheduler went away; start it again, or leave out --scheduler"
_START_METHOD = "fork" if sys.platform == "linux" else "spawn"

_starting = threading.Lock()

Task = TypeVar("Task")
Value = TypeVar("Value")


class WorkerLost(SpnError):
    """The process that ran a task ended before the task did."""


def lost_worker(error: BaseException) -> bool:
    """Whether a task failed because its process died, on any executor."""
    return isinstance(error, WorkerLost | BrokenExecutor) or type(error).__name__ == "KilledWorker"


def checked_executor(executor: Any) -> Executor | None:
    """What a user passed as `executor`, which may also be a Dask client."""
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise SpnError(f"the executor must be a concurrent.futures.Executor, not {executor!r}")
    return executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor


def finished_tasks(
    take: Callable[[int], Task | None],
    submit: Callable[[Task], Future[Any]],
    report: Callable[[], None] = lambda: None,
) -> Generator[tuple[Task, Future[Any]]]:
    """Start tasks, and give each with its future as it ends. Closing the generator cancels the rest.

    `take` is told how many are running, and gives the next one, or None for now. All is done when it gives
    None while none runs. `report` is called some times a second during a wait.
    """
    running: dict[Future[Any], Task] = {}
    finished: SimpleQueue[Future[Any]] = SimpleQueue()
    try:
        while True:
            while (task := take(len(running))) is not None:
                future = submit(task)
                running[future] = task
                future.add_done_callback(finished.put)
            if not running:
                return
            report()
            try:
                future = finished.get(timeout=_WATCH_SECONDS)
            except Empty:
                continue
            yield running.pop(future), future
    finally:
        for future in running:
            future.cancel()


def results_in_order(
    executor: Executor | None,
    function: Callable[..., Value],
    arguments: Iterable[tuple[Any, ...]],
    report: Callable[[], None],
    window: int = 256,
) -> Generator[Value]:
    """Like `starmap`, so that a sum of the results does not depend on who makes them.

    At most `window` results are running or kept at once. Without an executor, the calls are made here.
    """
    if executor is None:
        for each in arguments:
            report()
            with progress.listening(None):
                value = function(*each)
            yield value
        return
    numbered, ended, due = enumerate(arguments), dict[int, Future[Value]](), 0
    tasks = finished_tasks(
        lambda running: next(numbered, None) if running + len(ended) < window else None,
        lambda task: executor.submit(function, *task[1]),
        report,
    )
    with closing(tasks):
        for (number, _), future in tasks:
            ended[number] = future
            while due in ended:
                yield _result_of(ended.pop(due))
                due += 1


def error_of(future: Future[Any]) -> BaseException | None:
    return CancelledError("its tasks were cancelled") if future.cancelled() else future.exception()


def _result_of(future: Future[Value]) -> Value:
    error = error_of(future)
    if isinstance(error, CancelledError):
        raise SpnError("the executor cancelled the runs; check that it is still running")
    if error and lost_worker(error):
        raise SpnError("a worker process died, perhaps for want of memory; use fewer workers")
    return future.result()


@cache
def spn_version() -> str:
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version(_DISTRIBUTION)
    except PackageNotFoundError:
        return "unknown"


@contextmanager
def local_processes(most: int | None = None) -> Iterator[Executor]:
    """A single-threaded process for each core, or `most`, started at the first task.

    Leaving the block, as Ctrl-C does, ends them at once; take the results before that.
    """
    if multiprocessing.current_process().daemon:  # a worker may have no children
        pool: Executor = ThreadPoolExecutor(1)
    else:
        pool = _Processes(min(usable_cores(), most or sys.maxsize))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


class _Processes(Executor):
    """It can stop running tasks, which ProcessPoolExecutor cannot, and a dead worker costs only its own.

    In loky 3.7 a dead worker fails every task that waits. It does not fork either, so its workers load the
    kernels again, which adds over two seconds to a sweep.
    """

    def __init__(self, count: int) -> None:
        self._max_workers = count
        self._threads = ThreadPoolExecutor(count, "spn-worker")
        self._workers: list[_Worker] = []
        self._idle: SimpleQueue[int] = SimpleQueue()
        self._closed = False

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        with _starting:
            while len(self._workers) < self._max_workers and not self._closed:
                self._workers.append(_Worker())
                self._idle.put(len(self._workers) - 1)
        return self._threads.submit(self._run, partial(fn, *args, **kwargs))

    def _run(self, task: Callable[[], Any]) -> Any:
        slot = self._idle.get()
        try:
            with _starting:
                if not (self._closed or self._workers[slot].process.is_alive()):
                    self._workers[slot] = _Worker()
            return self._workers[slot].run(task)
        finally:
            self._idle.put(slot)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._threads.shutdown(wait=not cancel_futures, cancel_futures=cancel_futures)
        with _starting:
            self._closed = True
            for worker in self._workers:
                worker.process.kill()
        self._threads.shutdown()
        for worker in self._workers:
            worker.process.join()
            worker.pipe.close()


class _Worker:
    def __init__(self) -> None:
        context: Any = multiprocessing.get_context(_START_METHOD)
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end,), daemon=True)
        script = sys.modules["__main__"]
        if _START_METHOD == "spawn":  # it would run the user's script again, guarded or not
            sys.modules["__main__"] = ModuleType("__main__")
        try:
            self.process.start()
        except OSError as error:
            raise SpnError(f"cannot start a worker process: {error}; set SPN_THREADS lower") from None
        finally:
            sys.modules["__main__"] = script
            far_end.close()

    def run(self, task: Callable[[], Any]) -> Any:
        try:
            self.pipe.send(task)
            outcome, error = self.pipe.recv()
        except (EOFError, OSError):
            self.process.join()
            raise WorkerLost(
                "a worker process died, perhaps for want of memory; set SPN_THREADS to use fewer of them"
            ) from None
        if error is not None:
            raise error
        return outcome


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    os.environ["SPN_THREADS"] = "1"
    gc.freeze()  # searching what a fork inherits would take time, and copy its pages
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with progress.listening(None), suppress(EOFError, OSError):
        while True:
            try:
                reply: tuple[Any, Exception | None] = pipe.recv()(), None
            except Exception as error:
                reply = None, error
            pipe.send(reply)


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


@contextmanager
def cluster(address: str | None) -> Iterator[Executor | None]:
    """The executor of the Dask scheduler at this address; None without one."""
    if address is None:
        yield None
        return
    with _connected(address) as client:
        _check_workers(client)
        yield _WatchedCluster(client)


class _WatchedCluster(Executor):
    """Dask never ends a task that was submitted as the scheduler went away, so those are failed here."""

    def __init__(self, client: Client) -> None:
        self._client, self._executor = client, client.get_executor(pure=False)
        self._pending: set[Future[Any]] = set()
        self._lock = threading.Lock()
        threading.Thread(target=self._watch, name="spn-cluster-watch", daemon=True).start()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        with self._lock:
            if self._closed():
                raise SpnError(_SCHEDULER_LOST)
            future = self._executor.submit(fn, *args, **kwargs)
            self._pending.add(future)
        future.add_done_callback(self._pending.discard)
        return future

    def _closed(self) -> bool:
        return self._client.status in ("closing", "closed")

    def _watch(self) -> None:
        while not self._closed():
            time.sleep(_WATCH_SECONDS)
        with self._lock:
            for future in self._pending.copy():
                with suppress(InvalidStateError):
                    future.set_exception(SpnError(_SCHEDULER_LOST))


def _connected(address: str) -> Client:
    try:
        from distributed import Client
    except ImportError:
        raise SpnError(
            f"--scheduler needs dask.distributed; install {_DISTRIBUTION} with the extra `dask`"
        ) from None
    advice = "check the address, which looks like tcp://HOST:8786"
    if not address.strip():
        raise SpnError(f"--scheduler is empty; {advice}")
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)  # its errors come back as ours
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # a bad address fails in a different way in each layer of Dask
        raise SpnError(f"cannot reach a Dask scheduler at {address}; {advice}") from error


def _check_workers(client: Client) -> None:
    """Another version could give other numbers, or none."""
    from importlib.metadata import version

    found = client.run(version, _DISTRIBUTION, on_error="return")
    if not found:
        print("spn: the cluster has no worker yet; waiting for one", file=sys.stderr)
    for worker, theirs in found.items():
        if isinstance(theirs, ImportError) or (isinstance(theirs, str) and theirs != spn_version()):
            has = f"version {theirs}" if isinstance(theirs, str) else "none"
            raise SpnError(
                f"the worker {worker} needs {_DISTRIBUTION} {spn_version()} but has {has}; install it"
            )

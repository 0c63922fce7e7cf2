"""Where independent tasks run: here, on local cores, or on a Dask cluster."""

from __future__ import annotations

import multiprocessing
import signal
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager

from spn.support.errors import SpnError
from spn.support.limits import usable_cores

_CONNECT_SECONDS = 10


@contextmanager
def local_processes() -> Iterator[Executor]:
    """A process for each core. Ctrl-C goes to the parent alone, which drops the waiting tasks."""
    method = "fork" if "fork" in multiprocessing.get_all_start_methods() else None
    pool = ProcessPoolExecutor(
        usable_cores(), multiprocessing.get_context(method), signal.signal, (signal.SIGINT, signal.SIG_IGN)
    )
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def cluster(address: str | None) -> Iterator[Executor | None]:
    """The executor of the Dask scheduler at this address; None without one."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise SpnError(
            "--scheduler needs dask.distributed; install spn-toolkit with the extra `dask`"
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as fault:
        raise SpnError(f"cannot reach a Dask scheduler at {address}; check the address") from fault
    with client:
        yield client.get_executor(pure=False)

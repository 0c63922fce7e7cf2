"""The file in which a study keeps its finished points.

Each line is a CRC-32 and a JSON value. The first says which sweep this is. Each other holds a batch, or
names the build of spn that solved the batches after it.
A line that fails its check is passed over, so its points are solved again.
"""

from __future__ import annotations

import base64
import hashlib
import inspect
import json
import os
import time
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from spn import __version__
from spn.solving.front import Request
from spn.studies.dispatch import UNSOLVED, Batch, Job
from spn.support.arrays import Floats
from spn.support.errors import SpnError
from spn.support.files import PathLike, write_atomically

VERSION = 1

_KIND = "spn sweep journal"
_WRITER = "solved by"
# The first release named no build, and put these in its digest even at their defaults.
_FIRST_WRITER = "0.1.0"
_FIRST_OPTIONS = ("limits", "measures", "method", "params", "runs", "seed", "timer_step", "times", "tol")
_FIRST_LIMITS = ("markings", "memory_gb", "effort")
# Shipped models whose text has been shortened, with the same meaning: how their digests began, and begin now.
_SHORTENED = {
    "8e6f04425997a55f9584e5e7": "c5e07663dca304e936e81161",  # k_out_of_n
    "5538e36170748873c13a5290": "d5bf250b1855df5756beab98",  # recovery_reactive
    "51a7fe8d6b983885db948520": "5e5c564ce5414e9815942161",  # recovery_storm_general
    "c59511e73fcf19a0d6a7d434": "24125166c98221b2b587e74a",  # voting_channels
}
_LONGEST_HEADER = 10_000
_SYNC_SECONDS = 5.0
_ADVICE = "delete it, or pass --restart, to begin anew"


@cache
def build() -> str:
    """The version and a digest of the source, since builds between two releases share a version."""
    source = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return f"{__version__}+{hashlib.sha256(source).hexdigest()[:8]}"


class _Verbatim(str):
    __repr__ = str.__str__


def _deciding(options: Mapping[str, Any], first: Iterable[str], taker: type) -> dict[str, Any]:
    """An option that came later counts only where it is not at its default, so older journals still fit."""
    defaults = {name: taken.default for name, taken in inspect.signature(taker).parameters.items()}
    return {name: x for name, x in options.items() if name in first or x != defaults.get(name)}


def identity(job: Job, rows: Floats) -> dict[str, str]:
    """Digests of all that decides the results, under the names by which a message calls them."""
    options = {**job.options, "times": job.options["times"].tolist(), "params": sorted(job.params.items())}
    options, limits = _deciding(options, _FIRST_OPTIONS, Request), job.options["limits"]
    settings = (f"{name}={x!r}" for name, x in _deciding(vars(limits), _FIRST_LIMITS, type(limits)).items())
    options["limits"] = _Verbatim(f"Limits({', '.join(settings)})")
    parts = {
        "model": str(job.net).encode(),
        "set of points": repr(job.names).encode() + rows.astype("<f8").tobytes(),
        "set of options": repr(sorted(options.items())).encode(),
    }
    return {name: hashlib.sha256(data).hexdigest() for name, data in parts.items()}


class Journal:
    def __init__(self, path: PathLike, sweep: dict[str, str], seed: int | None) -> None:
        """`seed` is kept in a new journal, for a study that drew it to resume with."""
        header = read_header(path)
        self._path, self._synced = os.fspath(path), time.monotonic()
        if header and _SHORTENED.get(str(header.get("model"))[:24]) == sweep["model"][:24]:
            header["model"] = sweep["model"]
        if header is None or (header != {**header, "version": VERSION, **sweep} and not any(self.batches())):
            header = {"kind": _KIND, "version": VERSION, "seed": seed, _WRITER: build(), **sweep}
            write_atomically(path, _line(header))
        for name, value in {"version": VERSION, **sweep}.items():
            if header.get(name) != value:
                raise SpnError(f"the journal {self._path} is of a sweep with another {name}; {_ADVICE}")
        self._writer, self._solved = _FIRST_WRITER, Counter[str]()

    @property
    def notes(self) -> tuple[str, ...]:
        """Who else solved the batches that were read."""
        return tuple(
            f"another version of spn, {writer}, solved {count:,} of the points in the journal {self._path};"
            " to solve them anew, delete it or pass --restart"
            for writer, count in self._solved.items()
            if writer != build()
        )

    def batches(self) -> Iterator[Batch]:
        self._writer, self._solved = _FIRST_WRITER, Counter()
        with _opened(self._path, "rb") as file:
            for line in file:
                if isinstance(record := _record(line), dict):
                    self._writer = str(record.get(_WRITER, self._writer))
                elif isinstance(record, list):
                    try:
                        measures = [(name, _array(value), _array(error)) for name, value, error in record[-1]]
                        self._solved[self._writer] += len(record[0])
                        yield Batch(*record)._replace(measures=measures)
                    except (TypeError, ValueError, IndexError):
                        raise SpnError(f"the journal {self._path} is of another version; {_ADVICE}") from None

    def append(self, batches: list[Batch]) -> None:
        """Unsolved points are left out, to be tried again."""
        records = (
            [*batch[:-1], [(name, _text(value), _text(error)) for name, value, error in batch.measures]]
            for batch in batches
            if batch.status != UNSOLVED
        )
        with _opened(self._path, "ab") as file:
            if self._writer != build():
                self._writer = build()
                file.write(b"\n" + _line({_WRITER: build()}))
            file.write(b"".join(b"\n" + _line(record) for record in records))  # a torn line ends here
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                file.flush()
                os.fsync(file.fileno())
                self._synced = time.monotonic()


def read_header(path: PathLike) -> dict[str, Any] | None:
    """None where there is no journal yet. Any other file is refused, so that none is overwritten."""
    if not isinstance(path, str | os.PathLike):
        raise SpnError(f"a journal is the path of a file, not {path!r}")
    if not os.path.exists(path) or (os.path.isfile(path) and not os.path.getsize(path)):
        return None
    if os.path.isfile(path):
        with _opened(path, "rb") as file:
            header = _record(file.readline(_LONGEST_HEADER))
        if isinstance(header, dict) and header.get("kind") == _KIND:
            return header
    raise SpnError(f"{os.fspath(path)} is not the journal of a sweep; delete it, or name another file")


def discard(path: PathLike) -> None:
    if read_header(path) is not None:
        with _explained(path):
            os.remove(path)


@contextmanager
def _explained(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SpnError(f"cannot use the journal {os.fspath(path)}: {error.strerror or error}") from None


@contextmanager
def _opened(path: PathLike, mode: str) -> Iterator[Any]:
    with _explained(path), open(path, mode) as file:
        yield file


def _line(record: object) -> bytes:
    text = json.dumps(record, separators=(",", ":")).encode()
    return b"%08x %s" % (zlib.crc32(text), text)


def _record(line: bytes) -> Any:
    check, _, text = line.rstrip(b"\r\n").partition(b" ")
    try:
        return json.loads(text) if check == b"%08x" % zlib.crc32(text) else None
    except ValueError:
        return None


def _text(array: Floats) -> tuple[tuple[int, ...], str]:
    return array.shape, base64.b64encode(array.astype("<f8").tobytes()).decode()


def _array(packed: tuple[list[int], str]) -> Floats:
    return np.frombuffer(base64.b64decode(packed[1]), "<f8").reshape(packed[0])

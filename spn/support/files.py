"""Reading input however it was saved, and writing output atomically."""

from __future__ import annotations

import os
import re
import secrets
import shutil
from pathlib import Path

from spn.support.errors import LimitError, Location, SpnError

PathLike = str | os.PathLike[str]

_GUESSES = ("windows-1252", "latin-1")  # the second also takes the five bytes that the first lacks
_ODD_SPACES = re.compile("[\u00a0\u2000-\u200a\u202f\u205f\u3000]")
_INVISIBLE = re.compile("[\ufeff\u200b\u2060]|\x1a\\Z")
_LINE_ENDS = re.compile("\r+\n|[\r\u2028\u2029]")


def shipped(folder: str) -> Path:
    """A data folder, which is inside the package in a wheel and beside it in a checkout."""
    package = Path(__file__).parent.parent
    inside = package / "_data" / folder
    return inside if inside.is_dir() else package.parent / folder


def read_bytes(path: PathLike, max_bytes: int) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        raise SpnError(f"cannot read {os.fspath(path)}: {_reason(error)}; check the path") from None
    if len(data) > max_bytes:
        raise LimitError(f"{os.fspath(path)} is larger than the limit of {max_bytes / 2**20:g} MB")
    return data


def decode(data: bytes, file: str) -> tuple[str, list[str]]:
    """The text, with plain spaces and line ends, and a note if its encoding was a guess.

    A byte-order mark decides. Otherwise it is the first that fits of UTF-8, the encoding that an XML file
    declares (which editors leave as it was when they convert a file), and Windows-1252.
    """
    notes = []
    if data.isascii():  # the same in all of them, and the library takes a tenth of a small solve to import
        text = data.decode()
    else:
        from bs4.dammit import EncodingDetector, UnicodeDammit

        declared = EncodingDetector.find_declared_encoding(data) or "utf-8"
        found = UnicodeDammit(data, user_encodings=["utf-8", declared, *_GUESSES])
        text = found.unicode_markup or ""
        if found.original_encoding != declared and found.original_encoding in _GUESSES:
            notes.append(
                f"{file} is not UTF-8 and was read as Windows-1252; if names look wrong, save it as UTF-8"
            )
    if "\0" in text:
        raise SpnError(
            "this is not a text file, or is UTF-16 without a byte-order mark; save it as UTF-8",
            Location(file),
        )
    return plain_text(text), notes


def plain_text(text: str) -> str:
    return _LINE_ENDS.sub("\n", _ODD_SPACES.sub(" ", _INVISIBLE.sub("", text)))


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Replace a file in one step, so that a failure leaves the old one whole."""
    data = content.encode() if isinstance(content, str) else content
    try:
        if is_stream(path):
            with open(path, "ab") as stream:
                stream.write(data)
        else:
            _replace(Path(os.path.realpath(path)), data)
    except (OSError, ValueError) as error:
        raise SpnError(f"cannot write {os.fspath(path)}: {_reason(error)}; check the path") from None


def is_stream(path: PathLike) -> bool:
    """A pipe, a device or an open descriptor such as /dev/stdout, which must not be replaced."""
    descriptor = os.path.dirname(os.path.abspath(path)) in ("/dev", "/dev/fd", "/proc/self/fd")
    return os.path.exists(path) and (descriptor or not os.path.isfile(path))


def refuse_overwriting(source: PathLike, output: PathLike) -> None:
    """Links, and other spellings of a path, lead to the same file."""
    if os.path.isfile(source) and os.path.isfile(output) and os.path.samefile(source, output):
        raise SpnError(
            f"writing {os.fspath(output)} would replace the input {os.fspath(source)}; name another file"
        )


def _replace(target: Path, data: bytes) -> None:
    scratch = target.with_name(f".spn-{secrets.token_hex(8)}.tmp")
    try:
        with open(scratch, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def _reason(error: Exception) -> str:
    return (getattr(error, "strerror", None) or str(error)).lower()

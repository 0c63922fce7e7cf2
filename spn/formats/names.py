"""Turning any labels into distinct names that a language accepts."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable

SPN_RESERVED = frozenset({"none", "not", "inf"})


def spn_name(label: str) -> str:
    """Each run of characters that cannot stand in a name becomes `_`, and a leading digit gets one."""
    text = unicodedata.normalize("NFC", label.strip().removesuffix("]"))
    name = re.sub(" +", "_", "".join(c if f"a{c}".isidentifier() else " " for c in text))
    return name if name.isidentifier() else f"_{name}"


def plain_name(label: str) -> str:
    """ASCII letters, digits and `_`. Accents go, a Greek letter is spelt out, and the rest is by code."""
    letters = (
        c
        for c in unicodedata.normalize("NFKD", re.sub(r"(?<=[,[])-", "m", label))
        if not unicodedata.combining(c)
    )
    name = re.sub(r"[^A-Za-z0-9_]+", "_", "".join(map(_spelt, letters)).rstrip("]")).lstrip("_")
    return name if name[:1].isalpha() else f"n{name}"


def _spelt(letter: str) -> str:
    if letter.isascii():
        return letter
    words = unicodedata.name(letter, "").split()
    if words[:1] != ["GREEK"]:
        return f"u{ord(letter):04x}"
    word = words[-1].lower().replace("lamda", "lambda")
    return word.title() if letter.isupper() else word


class Names:
    """One name space. A reserved word gets `_`, and a name that is taken gets `_2`, `_3` and so on."""

    def __init__(
        self, reserved: Collection[str], spell: Callable[[str], str] = plain_name, joint: str = "_"
    ) -> None:
        self._reserved, self._spell, self._joint = reserved, spell, joint
        self._taken: set[str] = set()
        self._counts: dict[str, int] = {}

    def new(self, label: str) -> str:
        stem = name = self._stem(label)
        while name in self._taken:
            self._counts[stem] = self._counts.get(stem, 1) + 1
            name = f"{stem}{self._joint}{self._counts[stem]}"
        self._taken.add(name)
        return name

    def all(self, labels: Iterable[str]) -> list[str]:
        """Labels that are valid as they stand have the first claim."""
        numbered = sorted(enumerate(labels), key=lambda item: self._stem(item[1]) != item[1])
        return [name for _, name in sorted((position, self.new(label)) for position, label in numbered)]

    def _stem(self, label: str) -> str:
        name = self._spell(label)
        return name + self._joint if name in self._reserved else name


def listed(words: Iterable[str], most: int = 8) -> str:
    quoted = [f"`{word[:60]}`" for word in words]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most} more" if len(quoted) > most else "")


def renaming_notes(pairs: Iterable[tuple[str, str]], most: int = 12) -> list[str]:
    changes = [f"`{' '.join(old.split())[:60]}` to `{new}`" for old, new in pairs if old != new]
    rest = f" and {len(changes) - most} more" if len(changes) > most else ""
    return [f"renamed {', '.join(changes[:most])}{rest}"] if changes else []

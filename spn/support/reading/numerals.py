"""Numbers as they are written in different countries."""

from __future__ import annotations

import re

_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\uff0e": ".", "\uff0c": ","})


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*"
    lakhs = rf"[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}}"
    fraction = rf"(?:[{mark}]\d*)?"
    return re.compile(
        rf"[+-]?(?:(?:{thousands}|{lakhs}){fraction}|(?:\d+{fraction}|[{mark}]\d+)(?:[eE][+-]?\d+)?)"
    )


_CONVENTIONS = {
    ".": (_pattern(".", ","), re.compile("[, ']")),
    ",": (_pattern(",", "."), re.compile("[. ']")),
}


def readings(text: str) -> dict[str, float]:
    """The value under each decimal mark that makes sense of the text; `1,234` has two values."""
    text = text.translate(_SIGNS)
    return {
        mark: float(gaps.sub("", text).replace(",", "."))
        for mark, (pattern, gaps) in _CONVENTIONS.items()
        if pattern.fullmatch(text)
    }

"""Lists and families: the labels of their members, their overrides, and an index that reads the marking."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from spn.net.decimals import whole
from spn.net.expressions import ZERO, Apply, Expr, Number, Selection
from spn.support.errors import LimitError, Location, SpnError
from spn.support.numeric import as_number, refuse_durations

MAX_ITEMS = 10_000
_DEEPEST = 8


@dataclass(frozen=True, eq=False)
class Table(Expr):
    """A list, or a family, while names are resolved. None is left in a flat net."""

    members: Mapping[int, Expr]

    def __post_init__(self) -> None:
        self._summarise(self.members.values())

    @classmethod
    def of(cls, items: Sequence[Expr], near: Location | None = None) -> Table:
        _check_length(len(items), near)
        return cls(dict(enumerate(items, 1)))

    def extent(self, label: str) -> str:
        if not self.members:
            return f"`{label}` is empty"
        first, last = (item_label(label, end(self.members)) for end in (min, max))
        return f"the members run from `{first}` to `{last}`"


def items_of(value: Expr) -> Iterator[Expr]:
    """Row by row."""
    if isinstance(value, Table):
        for member in value.members.values():
            yield from items_of(member)
    else:
        yield value


def member_label(name: str, indices: Sequence[int]) -> str:
    return f"{name}[{','.join(map(str, indices))}]" if indices else name


def item_label(label: str, index: int) -> str:
    return f"{label[:-1]},{index}]" if label.endswith("]") else f"{label}[{index}]"


def family_and_index(label: str) -> tuple[str, int]:
    """Undoes `item_label`."""
    cut = max(label.rfind(","), label.rfind("["))
    return label[:cut] + ("]" if label[cut] == "," else ""), int(label[cut + 1 : -1])


def family_of(label: str) -> str:
    """Without its last indices: `east.unit[1].up` of `east.unit[1].up[2,3]`."""
    return label.rpartition("[")[0] if label.endswith("]") else label


def stem_of(label: str) -> str:
    """Without any index: `east.unit.up`. All the members of a family, in all the parts of one, share it."""
    return re.sub(r"\[[^]]*\]", "", label)


def members_of(name: str, labels: Iterable[str]) -> list[str]:
    """The label itself, or else those that it stands for as a family or a part: `pump.up`, or `pump[2]`."""
    labels = list(labels)
    steps = (
        re.escape(s[:-1]) + r"(,[^]]*)?\]" if s[-1:] == "]" else re.escape(s) + r"(\[[^]]*\])?"
        for s in name.split(".")
    )
    pattern = re.compile(r"\.".join(steps) + r"(\..*)?")
    return [name] if name in labels else list(filter(pattern.fullmatch, labels))


def entries(label: str, value: Any, depth: int = 0) -> Iterator[tuple[str, float]]:
    """An override as plain numbers: a list gives `size(label)`, and then each member."""
    role = f"parameter `{label}`"
    array = getattr(value, "ndim", 0) > 0 and value.size != 1
    if not (array or isinstance(value, list | tuple | range)) or depth == _DEEPEST:
        yield label, as_number(value, role)
        return
    refuse_durations(value, role)
    _check_length(len(value), None)
    yield f"size({label})", float(len(value))
    for index, item in enumerate(value.to_numpy() if hasattr(value, "to_numpy") else value, 1):
        yield from entries(item_label(label, index), item, depth + 1)


def sized_list(key: str) -> str | None:
    """The list whose size this override gives."""
    return key[5:-1] if key.startswith("size(") and key.endswith(")") else None


def list_length(overrides: Mapping[str, float], label: str) -> int | None:
    if (size := overrides.get(f"size({label})")) is None:
        return None
    length = whole(size)
    if length is None or length < 0:
        raise SpnError(f"the size of `{label}` must be a whole number; set the whole list")
    _check_length(length, None)
    return length


def _check_length(length: int, near: Location | None) -> None:
    if length > MAX_ITEMS:
        raise LimitError(f"a list may have {MAX_ITEMS:,} members at most, not {length:,}; shorten it", near)


def selection(members: Mapping[int, Expr], index: Expr, written: str) -> Expr:
    """A binary search among the members, plus 0 / (the index is one of theirs), which is 0 or undefined."""
    keys = sorted(members)

    def test(op: str, key: int) -> Expr:
        return Apply(op, (index, Number(float(key))))

    def search(low: int, high: int) -> Expr:
        if low == high:
            return members[keys[low]]
        middle = (low + high) // 2
        return Apply("if", (test("<=", keys[middle]), search(low, middle), search(middle + 1, high)))

    if keys[-1] - keys[0] == len(keys) - 1:
        is_whole = Apply("==", (index, Apply("floor", (index,))))
        known = Apply("and", (test(">=", keys[0]), test("<=", keys[-1]), is_whole))
    else:
        known = Apply("or", tuple(test("==", key) for key in keys))
    return Selection("+", (search(0, len(keys) - 1), Apply("/", (ZERO, known))), written=written)

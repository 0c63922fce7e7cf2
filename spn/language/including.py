"""`include`: putting the definitions of other files in its place, so that a net needs no other file."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace

from spn.language.parser import MAX_TEXT_BYTES, net_of, parse_statements
from spn.net.model import Net
from spn.net.scopes import MAX_USES, key_of, mentions, unlooped
from spn.net.statements import (
    Component,
    Definition,
    Function,
    Include,
    Loop,
    PartDeclaration,
    PlaceDeclaration,
    Statement,
)
from spn.support.errors import LimitError, SpnError
from spn.support.files import decode, read_bytes

MAX_FILES = 100


def parse_file(text: str, file: str, path: str) -> Net:
    """The net in `text`, which was read from `path`. Messages call it `file`."""
    name, statements = parse_statements(text, file)
    if os.path.isfile(path):  # and not a pipe, which has no folder
        statements = tuple(Includer(len(text)).expanded(statements, [path]))
    return net_of(name, statements, file)


class Includer:
    """Takes each file once, however many others include it."""

    def __init__(self, size: int) -> None:
        self._size, self._seen = size, set[str]()

    def expanded(self, statements: Iterable[Statement], trail: list[str]) -> Iterator[Statement]:
        """`trail` holds the paths of the files that are being read. These statements are the last one's."""
        for statement in statements:
            if isinstance(statement, Include):
                yield from self._taken(statement, trail)
            else:
                yield statement

    def _taken(self, include: Include, trail: list[str]) -> list[Statement]:
        near, holder = include.location, trail[-1]
        folder = os.path.dirname(os.path.realpath(holder) if os.path.islink(holder) else holder)
        path = os.path.join(folder, include.file.replace("\\", "/"))
        real, reading = os.path.realpath(path), [*map(os.path.realpath, trail)]
        if not all(name.lower().endswith(".spn") for name in (path, real)):
            raise SpnError("only a .spn file can be included; name one, with its ending", near)
        if not os.path.isfile(real):
            raise SpnError(
                f"there is no file {path[:300]}; its name counts from the folder of this one", near
            )
        if real in reading:
            cycle = " -> ".join(map(os.path.basename, [*trail[reading.index(real) :], path]))
            raise SpnError(f"a file includes itself, in the cycle {cycle}; remove one `include`", near)
        if real in self._seen:
            return []
        self._seen.add(real)
        self._size += os.path.getsize(real)
        if len(trail) > MAX_USES:
            raise LimitError(f"includes are nested more than {MAX_USES} deep; join some files", near)
        if len(self._seen) > MAX_FILES:
            raise LimitError(f"a net may include {MAX_FILES} files at most; join some", near)
        if self._size > MAX_TEXT_BYTES:
            raise LimitError(f"with this file the net passes the limit of {MAX_TEXT_BYTES >> 20} MB", near)
        try:
            _, statements = parse_statements(decode(read_bytes(path, MAX_TEXT_BYTES), path)[0], path)
        except SpnError as error:
            raise error.used_by(("in the file included", near) if near else None) from None
        return _needed(_definitions(self.expanded(statements, [*trail, path]), set()))


def _definitions(statements: Iterable[Statement], own: set[str]) -> list[Statement]:
    """Without the file's own net: its places, parts, transitions and measures, and whatever reads them."""
    kept: list[Statement] = []
    for statement in statements:
        match statement:
            case PlaceDeclaration(name=name) | PartDeclaration(name=name):
                own.add(name)
            case Function() if own & mentions(statement).keys() - {
                formal.name for formal in statement.formals
            }:
                own.add(key_of(statement))
            case Definition("let", target) if own & mentions(statement).keys():
                own.add(target.name)
            case Definition("let" | "param", target) if target.owner is None:
                kept.append(statement)
            case Loop(body=body):
                kept.append(replace(statement, body=tuple(_definitions(body, own))))
            case Component() | Function():
                kept.append(statement)
    return kept


def _needed(definitions: list[Statement]) -> list[Statement]:
    """A `let` comes along only if a parameter, a function or a component reads it."""
    kept, read = list[Statement](), set[str]()
    for statement in reversed(definitions):
        made = (each for each in unlooped([statement]) if isinstance(each, Definition))
        if isinstance(statement, Component | Function) or any(
            each.keyword == "param" or each.target.name in read for each in made
        ):
            kept.append(statement)
            read.update(mentions(statement))
    return kept[::-1]

"""Writing `.spn` text, with other defaults if asked."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import count, takewhile

from spn.formats.terms import literal
from spn.language.parser import parse_expression
from spn.net.expressions import LIST, ZERO, Apply, Expr, Name, Range
from spn.net.lists import family_and_index, item_label, sized_list
from spn.net.model import Net, Params, checked_params, flatten, looks_of, statements_of
from spn.net.statements import Definition, Loop, PlaceDeclaration, Statement
from spn.net.text import expression_text
from spn.support.limits import Limits

_WIDTH = 98

Written = Mapping[str, Expr]


def write(net: Net, params: Params | None, limits: Limits, notes: list[str]) -> str:
    lines = (line for note in notes for line in textwrap.wrap(f"Note: {' '.join(note.split())}.", _WIDTH))
    return "".join(f"# {line}\n" for line in lines) + str(with_defaults(net, params))


def with_defaults(net: Net, params: Params | None) -> Net:
    """`params` may also name places."""
    if not params:
        return net
    written = _written(net, params)
    own = {label: value for label, value in written.items() if "." not in label}
    # What is set in a part gets a line at the top, in place of any earlier one.
    presets = [
        Definition("param", _name(label), value) for label, value in written.items() if label not in own
    ]
    replaced = {preset.target for preset in presets}
    rest = (s for s in statements_of(net) if not (isinstance(s, Definition) and s.target in replaced))
    return Net(net.name, (*presets, *_with_defaults(rest, own, _free_variable(net))), looks_of(net))


def _name(label: str) -> Name:
    name = parse_expression(label)
    assert isinstance(name, Name)
    return name


def _written(net: Net, params: Params) -> Written:
    """A list is written whole, if any of it was set."""
    flat, given = flatten(net, params), {sized_list(name) or name for name in checked_params(params)}
    lists, values = flat.structure.lists, flat.parameters

    def value(label: str) -> Expr:
        if label in lists and label in values:
            return Apply(LIST, (literal(values[label]),))
        if label in lists:
            members = (item_label(label, index) for index in count(1))
            return Apply(LIST, tuple(map(value, takewhile(lambda m: m in values or m in lists, members))))
        return literal(values[label])

    def outermost(label: str) -> str:
        within = label.endswith("]") and family_and_index(label)[0] in lists
        return outermost(family_and_index(label)[0]) if within else label

    return {label: value(label) for label in sorted(set(map(outermost, given)))}


def _free_variable(net: Net) -> str:
    """The start of no name in the net."""
    text, stem = str(net), "i_"
    while re.search(rf"\b{stem}[0-9]", text):
        stem += "_"
    return stem


def _with_defaults(statements: Iterable[Statement], params: Written, variable: str) -> tuple[Statement, ...]:
    changed = []
    for statement in statements:
        if isinstance(statement, Loop):
            statement = replace(statement, body=_with_defaults(statement.body, params, variable))
        elif (
            isinstance(statement, Definition) and statement.keyword == "param" and not statement.target.owner
        ):
            statement = replace(statement, value=_default(statement.target, statement.value, params))
        elif isinstance(statement, PlaceDeclaration):
            statement = _with_tokens(statement, params, variable)
        changed.append(statement)
    return tuple(changed)


def _with_tokens(place: PlaceDeclaration, params: Written, variable: str) -> Statement:
    """The ranges of a family become loops, so that its members can differ."""
    if not any(label.partition("[")[0] == place.name for label in params):
        return place
    indices = tuple(
        Name(f"{variable}{k}") if isinstance(e, Range) else e for k, e in enumerate(place.extents, 1)
    )
    tokens = _default(Name(place.name, indices), place.tokens or ZERO, params)
    statement: Statement = replace(place, extents=indices, tokens=tokens)
    for k, extent in reversed(list(enumerate(place.extents, 1))):
        if isinstance(extent, Range):
            statement = Loop(f"{variable}{k}", extent, (statement,), place.location)
    return statement


def _default(target: Name, value: Expr, params: Written) -> Expr:
    """A member of a family that a loop declares is picked out by a test on its indices."""
    for label, given in params.items():
        family, _, indices = label.removesuffix("]").partition("[")
        if label == expression_text(target).replace(" ", ""):
            return given
        numbers = [literal(int(index)) for index in indices.split(",") if index]
        if family == target.name and len(numbers) == len(target.indices):
            tests = tuple(Apply("==", pair) for pair in zip(target.indices, numbers, strict=True))
            value = Apply("if", (Apply("and", tests) if len(tests) > 1 else tests[0], given, value))
    return value

"""Writing `.spn` text, with other defaults if asked."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from dataclasses import replace

from spn.formats.terms import literal
from spn.net.expressions import Apply, Expr
from spn.net.model import Net, Params, flatten, statements_of
from spn.net.statements import Definition, Loop, Statement
from spn.net.text import expression_text
from spn.support.limits import Limits

_WIDTH = 98


def write(net: Net, params: Params | None, limits: Limits, notes: list[str]) -> str:
    lines = (line for note in notes for line in textwrap.wrap(f"Note: {' '.join(note.split())}.", _WIDTH))
    return "".join(f"# {line}\n" for line in lines) + str(with_defaults(net, params))


def with_defaults(net: Net, params: Params | None) -> Net:
    if not params:
        return net
    flatten(net, params)
    return Net(net.name, _with_defaults(statements_of(net), params))


def _with_defaults(statements: Iterable[Statement], params: Params) -> tuple[Statement, ...]:
    changed = []
    for statement in statements:
        if isinstance(statement, Loop):
            statement = replace(statement, body=_with_defaults(statement.body, params))
        elif isinstance(statement, Definition) and statement.keyword == "param":
            statement = replace(statement, value=_default(statement, params))
        changed.append(statement)
    return tuple(changed)


def _default(param: Definition, params: Params) -> Expr:
    """A member of a family that a loop declares is picked out by a test on its indices."""
    value = param.value
    for label, given in params.items():
        family, _, indices = label.removesuffix("]").partition("[")
        if label == expression_text(param.target).replace(" ", ""):
            return literal(given)
        numbers = [literal(int(index)) for index in indices.split(",") if index]
        if family == param.target.name and len(numbers) == len(param.target.indices):
            tests = tuple(Apply("==", pair) for pair in zip(param.target.indices, numbers, strict=True))
            value = Apply("if", (Apply("and", tests) if len(tests) > 1 else tests[0], literal(given), value))
    return value

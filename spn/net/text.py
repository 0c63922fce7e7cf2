"""Expressions and statements as `.spn` text."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any

from spn.net.expressions import (
    LIST,
    NAMED,
    ONE,
    Apply,
    Expr,
    Fold,
    Name,
    Number,
    Parameter,
    Range,
    Selection,
    Tokens,
    Variable,
)
from spn.net.operators import ATOM, COMPARISON, OPERATORS, SIGN
from spn.net.statements import (
    CLAUSES,
    ArcDeclaration,
    Component,
    Definition,
    Each,
    Formal,
    Function,
    Loop,
    PartDeclaration,
    PlaceDeclaration,
    Statement,
    TransitionDeclaration,
    Update,
)

_WIDTH = 100
_BINDING = {name: row.binding for name, row in OPERATORS.items() if row.binding != ATOM}


def number_text(value: float) -> str:
    """The shortest text that reads back as the same number."""
    return repr(float(value)).removesuffix(".0").replace("e+", "e").replace("e-0", "e-")


def expression_text(expression: Expr | Range, binding: int = 0) -> str:
    """In parentheses only if it binds more loosely than `binding`."""
    text, own = _text_and_binding(expression)
    return f"({text})" if own < binding else text


def _text_and_binding(expression: Expr | Range) -> tuple[str, int]:
    match expression:
        case Number(value):
            return number_text(value), SIGN if value < 0 else ATOM
        case Name(name, indices, owner=owner):
            return (f"{expression_text(owner)}." if owner else "") + _indexed(name, indices), ATOM
        case Tokens(name=name) | Parameter(name=name) | Variable(name=name):
            return name, ATOM
        case Range(low, high):
            return "..".join(expression_text(end, COMPARISON + 1) for end in (low, high)), ATOM
        case Fold(op, body, variable, span):
            return f"{op}({expression_text(body)} for {variable} in {expression_text(span)})", ATOM
        case Selection(written=written):
            return written, ATOM
        case Apply(op, args) if op == LIST:
            return f"[{', '.join(map(expression_text, args))}]", ATOM
        case Apply(op, (value,)) if op.endswith(NAMED):
            return f"{op.removesuffix(NAMED)} = {expression_text(value)}", ATOM
        case Apply(op, args) if op in _BINDING:
            return _operation_text(op, args), _BINDING[op]
        case Apply(op, args):
            return f"{op}({', '.join(map(expression_text, args))})", ATOM
    raise TypeError(f"{expression!r} has no text")


def _operation_text(op: str, args: Sequence[Expr]) -> str:
    own = _BINDING[op]
    if op in ("neg", "not"):
        return ("-" if op == "neg" else "not ") + expression_text(args[0], own)
    if op == "^":
        return f"{expression_text(args[0], ATOM)} ^ {expression_text(args[1], SIGN)}"
    first = expression_text(args[0], own + (own == COMPARISON))
    return f" {op} ".join([first, *(expression_text(a, own + 1) for a in args[1:])])


def _indexed(name: str, indices: Sequence[Expr | Range]) -> str:
    return f"{name}[{', '.join(map(expression_text, indices))}]" if indices else name


def statement_lines(statements: Iterable[Statement], indent: str = "") -> Iterator[str]:
    """Statements of one sort stand together, with an empty line between sorts."""
    sorts = groupby(statements, lambda s: s.keyword if isinstance(s, Definition) else type(s))
    for position, (_, group) in enumerate(sorts):
        if position and not indent:
            yield ""
        places = []
        for statement in group:
            if isinstance(statement, PlaceDeclaration):
                tokens = "" if statement.tokens is None else f" = {expression_text(statement.tokens)}"
                places.append(_indexed(statement.name, statement.extents) + tokens)
            else:
                yield from _lines(statement, indent)
        yield from _place_lines(places, indent)


def _place_lines(places: list[str], indent: str) -> Iterator[str]:
    line = ""
    for place in places:
        if line and len(line) + len(place) + 2 > _WIDTH:
            yield line
            line = ""
        line += f", {place}" if line else f"{indent}place {place}"
    if line:
        yield line


def _heading(name: str, formals: Sequence[Formal]) -> str:
    texts = (f.name if f.default is None else f"{f.name} = {expression_text(f.default)}" for f in formals)
    return f"{name}({', '.join(texts)})"


def _lines(statement: Statement, indent: str) -> Iterator[str]:
    if isinstance(statement, Definition):
        target, value = expression_text(statement.target), expression_text(statement.value)
        yield f"{indent}{statement.keyword} {target} = {value}"
    elif isinstance(statement, Loop):
        yield f"{indent}for {statement.variable} in {expression_text(statement.range)} {{"
        yield from statement_lines(statement.body, indent + "    ")
        yield indent + "}"
    elif isinstance(statement, Component):
        yield f"{indent}component {_heading(statement.name, statement.formals)} {{"
        yield from statement_lines(statement.body, indent + "    ")
        yield indent + "}"
    elif isinstance(statement, Function):
        yield f"{indent}let {_heading(statement.name, statement.formals)} = {expression_text(statement.body)}"
    elif isinstance(statement, PartDeclaration):
        arguments = ", ".join(map(expression_text, statement.arguments))
        name = _indexed(statement.name, statement.extents)
        yield f"{indent}part {name} = {statement.component}({arguments})"
    else:
        assert isinstance(statement, TransitionDeclaration)
        arcs = f"{_side_text(statement.inputs)} -> {_side_text(statement.outputs)}"
        parts = [f"{indent}{statement.kind} {expression_text(statement.target)}: {arcs}"]
        parts += _clause_texts(statement)
        line = "  ".join(parts)
        yield line if len(line) <= _WIDTH else f"\n{indent}    ".join(parts)


def _joined(items: Sequence[Any], text: Callable[[Any], str], between: str) -> str:
    return between.join(
        f"each({_joined(item.items, text, between)} for {item.variable} in {expression_text(item.range)})"
        if isinstance(item, Each)
        else text(item)
        for item in items
    )


def _side_text(arcs: Sequence[ArcDeclaration | Each[ArcDeclaration]]) -> str:
    return _joined(arcs, _arc_text, " + ") or "none"


def _update_text(update: Update) -> str:
    return " = ".join(map(expression_text, update))


def _arc_text(arc: ArcDeclaration) -> str:
    count = expression_text(arc.multiplicity)
    if not isinstance(arc.multiplicity, Number | Name) or count.startswith(("-", "none")):
        count = f"({count})"
    return arc.mark + ("" if arc.multiplicity == ONE else f"{count} * ") + expression_text(arc.place)


def _clause_texts(transition: TransitionDeclaration) -> Iterator[str]:
    for word in CLAUSES[transition.kind]:
        value = getattr(transition, word)
        if not value:
            continue
        if word == "resets":
            value = _joined(value, expression_text, ", ")
        elif word == "then":
            value = _joined(value, _update_text, ", ")
        yield f"{word} {value if isinstance(value, str) else expression_text(value)}"

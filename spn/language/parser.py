"""Parsing `.spn` text into statements, and saying what is wrong with text that does not parse."""

from __future__ import annotations

import math
import os
import re
import threading
import unicodedata
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any, cast

from lark import Lark, Token, Transformer, UnexpectedCharacters, UnexpectedInput, UnexpectedToken, v_args

from spn.jit.cache import folder_for
from spn.net.evaluation import evaluate
from spn.net.expressions import LIST, MAX_NESTING, NAMED, Apply, Expr, Fold, Name, Number, Range
from spn.net.model import Net
from spn.net.resolution import Resolver
from spn.net.statements import (
    CLAUSES,
    POLICIES,
    ArcDeclaration,
    Component,
    Definition,
    Each,
    Formal,
    Function,
    Include,
    Kind,
    Loop,
    PartDeclaration,
    PlaceDeclaration,
    Statement,
    TransitionDeclaration,
)
from spn.support.errors import LimitError, Location, SpnError, did_you_mean
from spn.support.files import plain_text, shipped

MAX_TEXT_BYTES = 4 * 2**20

_BRACKETS = re.compile(r'"[^"\n]*"|#[^\n]*|[][(){}]')
_builder_in_use = threading.Lock()


def parse(text: str, *, file: str = "<text>") -> Net:
    """Read and check a net. `file` is the name that messages give.

    `text` is in the language of `.spn` files. An error in it is an `SpnError` that names the line.
    It reads no file, so it refuses `include`: use `load` for that.

    >>> spn.parse("place up = 1, down\\nexp fail: up -> down rate 0.1").places
    ('up', 'down')
    """
    if not isinstance(text, str):
        raise SpnError(f"expected the text of a net, not a {type(text).__name__}; for a file use spn.load")
    return net_of(*parse_statements(text, file), file)


def parse_statements(text: str, file: str) -> tuple[str | None, tuple[Statement, ...]]:
    """The net's name, and its statements."""
    return _parse(text, file, "start")


def net_of(name: str | None, statements: tuple[Statement, ...], file: str) -> Net:
    if not statements:
        raise SpnError("there is no net here; start with a line such as `place up = 1`", Location(file))
    return Net(name, statements)


def parse_expression(text: str, file: str = "<expression>") -> Expr:
    return closed(_parse(text, file, "expression"))


def parse_number(text: str, file: str) -> float:
    """A number, or arithmetic on numbers such as 1/4."""
    return evaluate(Resolver().constant(parse_expression(text, file), "a number", Location(file)), {})


def parse_value(text: str, file: str) -> Any:
    """A number, or a list such as [1, 1/4]."""

    def value(written: Expr) -> Any:
        if isinstance(written, Apply) and written.op == LIST:
            return [value(item) for item in written.args]
        return evaluate(Resolver().constant(written, "a number", Location(file)), {})

    return value(parse_expression(text, file))


@lru_cache(maxsize=256)
def parse_measure(text: str) -> Definition:
    """From `NAME = EXPR`."""
    _, statements = _parse(f"measure {text}", "<measure>", "start")
    if len(statements) != 1:
        raise SpnError(f"write one measure as NAME=EXPR, not {text!r}")
    return statements[0]


def _parse(text: str, file: str, start: str) -> Any:
    if len(text) > MAX_TEXT_BYTES:
        raise LimitError(f"the text is longer than the limit of {MAX_TEXT_BYTES >> 20} MB", Location(file))
    source = unicodedata.normalize("NFC", plain_text(text))
    _check_nesting(source, file)
    with _builder_in_use:
        _builder.file, _builder.source = file, source
        try:
            return _parser().parse(source, start=start)
        except UnexpectedInput as error:
            raise _explained(error, file, source) from None


def _check_nesting(source: str, file: str) -> None:
    depth = 0
    for found in _BRACKETS.finditer(source):
        depth += (found[0] in "([{") - (found[0] in ")]}")
        if depth > MAX_NESTING:
            where = Location.of(file, source, found.start())
            raise LimitError(f"brackets are nested more than {MAX_NESTING} deep; simplify this part", where)


@cache
def _parser() -> Lark:
    grammar = (shipped("grammar") / "spn.lark").read_text(encoding="utf-8")
    folder = folder_for(__name__, os.environ.get("NUMBA_CACHE_DIR", ""))
    with suppress(OSError):
        os.makedirs(folder, exist_ok=True)
    tables = os.path.join(folder, "lark")  # building them takes longer than solving a small net
    return Lark(grammar, parser="lalr", start=["start", "expression"], transformer=_builder, cache=tables)


# Building statements and expressions as the parser recognises them.

_ASSOCIATING = frozenset({"+", "-", "*", "and", "or"})
_REQUIRED = {"exp": ("rate", "rate 0.5"), "gen": ("delay", "delay uniform(1, 3)")}
_LOOKALIKES = {"→": "->", "−": "-", "–": "-", "—": "-", "×": "*", "≤": "<=", "≥": ">=", "≠": "!=", "…": ".."}
_CLAUSE_ADVICE = {
    ("imm", "rate"): "use `weight`, or make it an `exp`",
    ("gen", "rate"): "use `delay`, or make it an `exp`",
    ("exp", "delay"): "use `rate`, or make it a `gen`",
    ("exp", "first"): "make it a `gen` with `delay exponential(RATE)`",
    ("exp", "speed"): "multiply its rate, which may read the marking",
}


@dataclass
class _Run:
    """Operands of one operator so far. A long sum grows in place, and is one node when closed."""

    op: str
    operands: list[Expr]
    location: Location | None


def closed(node: Any) -> Any:
    return Apply(node.op, tuple(node.operands), node.location) if isinstance(node, _Run) else node


def _stray_symbol(word: str) -> str | None:
    """Why a word that the lexer took for a name is none."""
    if word.isidentifier():
        return None
    symbol = next((c for c in word if not ("a" + c).isidentifier()), word[0])
    advice = f"write `{_LOOKALIKES[symbol]}`" if symbol in _LOOKALIKES else "remove it"
    shown = f"`{symbol}`" if symbol.isprintable() else unicodedata.name(symbol, f"U+{ord(symbol):04X}")
    return f"unexpected character {shown}; {advice}"


def _without_includes(body: tuple[Statement, ...]) -> tuple[Statement, ...]:
    for statement in body:
        if isinstance(statement, Include):
            raise SpnError(
                "`include` cannot stand between braces; move it to the top of the file", statement.location
            )
    return body


def _closing(method: Any, _rule: str, children: list[Any], _meta: object) -> Any:
    return method(*map(closed, children))


@v_args(wrapper=_closing)
class _TreeBuilder(Transformer[Token, Any]):
    """A method for each rule of the grammar. `file` and `source` are set before each parse."""

    file = source = ""

    def _at(self, token: Token) -> Location:
        return Location(self.file, token.line or 0, token.column or 0, self.source)

    def NAME(self, token: Token) -> Token:
        if message := _stray_symbol(token):
            raise SpnError(message, self._at(token))
        return token

    def start(
        self, name: Token | None, body: tuple[Statement, ...]
    ) -> tuple[str | None, tuple[Statement, ...]]:
        return name and str(name), body

    def block(self, *groups: Statement | tuple[Statement, ...]) -> tuple[Statement, ...]:
        return tuple(s for group in groups for s in (group if isinstance(group, tuple) else (group,)))

    def param(self, target: Name, value: Expr) -> Definition:
        return Definition("param", target, value)

    def let(self, target: Name, value: Expr) -> Definition:
        return Definition("let", target, value)

    def measure(self, target: Name, value: Expr) -> Definition:
        return Definition("measure", target, value)

    def places(self, *items: Any) -> tuple[Any, ...]:
        return items

    extents = inputs = outputs = update = places

    def place(self, name: Token, extents: tuple[Expr | Range, ...], tokens: Expr | None) -> PlaceDeclaration:
        return PlaceDeclaration(str(name), extents, tokens, self._at(name))

    def range(self, low: Expr, high: Expr) -> Range:
        return Range(low, high)

    def loop(self, variable: Token, span: Range, body: tuple[Statement, ...]) -> Loop:
        return Loop(str(variable), span, _without_includes(body), self._at(variable))

    def formal(self, name: Token, default: Expr | None) -> tuple[Token, Expr | None]:
        return name, default

    def formals(self, *items: tuple[Token, Expr | None]) -> tuple[Formal, ...]:
        formals: dict[str, Formal] = {}
        for name, default in items:
            if name in formals or name in ("none", "not"):
                raise SpnError(f"the name `{name}` is taken; give this argument another", self._at(name))
            formals[name] = Formal(str(name), default)
        return tuple(formals.values())

    def function(self, name: Token, formals: tuple[Formal, ...], body: Expr) -> Function:
        return Function(str(name), formals, body, self._at(name))

    def component(
        self, name: Token, formals: tuple[Formal, ...] | None, body: tuple[Statement, ...]
    ) -> Component:
        return Component(str(name), formals or (), _without_includes(body), self._at(name))

    def part(
        self, name: Token, extents: tuple[Expr | Range, ...], component: Token, *args: Expr
    ) -> PartDeclaration:
        return PartDeclaration(str(name), extents, str(component), args, self._at(name))

    def include(self, file: Token) -> Include:
        return Include(file[1:-1], self._at(file))

    def single_arc(self, place: Name) -> ArcDeclaration:
        return ArcDeclaration(place)

    def arc(self, multiplicity: Expr, place: Name) -> ArcDeclaration:
        return ArcDeclaration(place, multiplicity)

    def inhibitor(self, arc: ArcDeclaration) -> ArcDeclaration:
        return replace(arc, mark="!")

    def read(self, arc: ArcDeclaration) -> ArcDeclaration:
        return replace(arc, mark="?")

    def each(self, word: Token, *parts: Any) -> Each[Any]:
        if word != "each":
            raise SpnError(f"`{word}(...)` cannot stand here; write each(ITEM for i in A..B)", self._at(word))
        *items, variable, span = parts
        return Each(tuple(items), str(variable), span, self._at(word))

    def clause(self, word: Token, *values: Any) -> tuple[Token, Any]:
        if word in ("resets", "then"):
            return word, values
        if word not in POLICIES:
            return word, values[0]
        policy, known = str(values[0]), POLICIES[word]
        if policy not in known:
            hint = did_you_mean(policy, known) or f"; write `{known[0]}` or `{known[1]}`"
            raise SpnError(f"unknown {word} policy `{policy}`{hint}", self._at(values[0]))
        return word, policy

    def transition(
        self,
        kind: Token,
        target: Name,
        inputs: tuple[ArcDeclaration, ...],
        outputs: tuple[ArcDeclaration, ...],
        *clauses: tuple[Token, Any],
    ) -> TransitionDeclaration:
        given: dict[str, Any] = {}
        for word, value in clauses:
            if word in given:
                raise SpnError(f"`{target.name}` has `{word}` twice; keep one", self._at(word))
            if word not in CLAUSES[kind]:
                advice = _CLAUSE_ADVICE.get((kind, word), f"it takes {', '.join(CLAUSES[kind])}")
                raise SpnError(f"the `{kind}` `{target.name}` cannot have `{word}`; {advice}", self._at(word))
            given[str(word)] = value
        if kind in _REQUIRED and _REQUIRED[kind][0] not in given:
            needed, example = _REQUIRED[kind]
            raise SpnError(
                f"transition `{target.name}` has no {needed}; add one, as in `{example}`", target.location
            )
        if "drops" in given and "servers" not in given:
            raise SpnError(
                f"`{target.name}` has one timer, so `drops` has no choice; add `servers inf`",
                target.location,
            )
        return TransitionDeclaration(cast(Kind, str(kind)), target, inputs, outputs, **given)

    def number(self, token: Token) -> Number:
        if math.isinf(float(token)):
            raise SpnError("this number is too large; the largest is about 1.8e308", self._at(token))
        return Number(float(token))

    def reference(self, name: Token, *indices: Expr) -> Name:
        return Name(str(name), indices, self._at(name))

    def member(self, owner: Name, name: Token, *indices: Expr) -> Name:
        return Name(str(name), indices, owner.location, owner)

    def call(self, name: Token, *args: Expr) -> Apply:
        if name in ("neg", "and", "or"):
            raise SpnError(f"unknown function `{name}`", self._at(name))
        return Apply(str(name), args, self._at(name))

    def items(self, bracket: Token, *items: Expr) -> Apply:
        return Apply(LIST, items, self._at(bracket))

    def keyword(self, name: Token, value: Expr) -> Apply:
        return Apply(name + NAMED, (value,), self._at(name))

    def fold(self, name: Token, body: Expr, variable: Token, span: Range) -> Fold:
        return Fold(str(name), body, str(variable), span, self._at(name))

    def unary(self, sign: Token, operand: Expr) -> Expr:
        op = "neg" if sign == "-" else "not"
        return operand if sign == "+" else Apply(op, (operand,), self._at(sign))

    @v_args(inline=True)
    def binary(self, left: Expr | _Run, op: Token, right: Expr | _Run) -> _Run:
        if isinstance(left, _Run) and left.op == op and op in _ASSOCIATING:
            left.operands.append(closed(right))
            return left
        return _Run(str(op), [closed(left), closed(right)], left.location or self._at(op))


_builder = _TreeBuilder()

# Turning the parser's complaints into messages with a likely fix.

_CLAUSE_WORDS = tuple(dict.fromkeys(("rate", "servers", *CLAUSES["imm"], *CLAUSES["gen"])))
_SPELLINGS = {
    "NUMBER": "a number",
    "NAME": "a name",
    "FILE": 'the name of a file in double quotes, as in "parts.spn"',
    "_NONE": "`none`",
    "COLON": "`:`",
    "ARROW": "`->`",
    "EQUAL": "`=`",
    "DOTS": "`..`",
    "_IN": "`in`",
    "RPAR": "`)`",
    "RSQB": "`]`",
    "LBRACE": "`{`",
    "RBRACE": "`}`",
    "COMMA": "`,`",
    "CLAUSE": f"a clause ({', '.join(_CLAUSE_WORDS)})",
    "KIND": "a statement",
}
_STATEMENT_WORDS = (
    "param",
    "let",
    "place",
    "imm",
    "exp",
    "gen",
    "for",
    "measure",
    "component",
    "part",
    "include",
)
# Habits from other languages: a pattern around the error, which stands at the NUL.
_MISTAKES = (
    (r"\*\0\*", "write powers with `^`"),
    (r"/\0/|\0//|\0/\*|/\0\*|^\s*\0%", "comments start with `#`"),
    (r"\0&", "write `and`"),
    (r"\0\|", "write `or`"),
    (r"\0;", "statements need no `;`"),
    (r"=\0>|\0=>|-\0->|\0-->", "write `->` between the sides, and `>=` in a comparison"),
    (r":\s*\0->", "write `none` for an empty side"),
    (r"->[^:]*\+\s*\0[!?]|->\s*\0[!?]", "inhibitor and read arcs belong before the `->`"),
    (r"\0!(?!=)", "write `not`"),
    (
        r"\b(rate|servers|weight|priority|when|delay|memory|speed|drops)\s*\0[=:]",
        "a clause's value follows its word",
    ),
    (r"(\bwhen\b|\()[^=]*\0=(?!=)", "compare with `==`"),
    (r"[<>][^<>]*\0[<>]", "join two comparisons with `and`"),
    (r"\d\0,\d|\d,\0\d", "write decimals with a point"),
    (r"(?<![\w.])[\d.]+\0[^\W\d]", "write `*` between a number and a name"),
    (r"\0net\b", "`net` comes once, before everything else"),
    (r"\binclude\s*\0|^\s*\0(import|use|require)\b", 'write include "FILE.spn", with straight double quotes'),
    (r"\0[\"']", "names take no quotes"),
    (
        r"^\s*(place|part)\s[^=]*\0\.",
        "to set the tokens in a part, write `param PART.PLACE = 1` before the part",
    ),
    (r"^\s*\0(def|function|func|fn)\b", "write a function as `let NAME(ARG, ...) = EXPR`"),
    (r"^\s*\0(module|template|subnet|class)\b", "write `component NAME(ARG, ...) { ... }`"),
    (r"\0(guard|if|enabled)\b", "a guard is written `when EXPR`"),
    (r"\0(inhibitor|inhibit|inh)\b", "an inhibitor arc is written among the inputs, as in `a + !b -> c`"),
    (r"\0(prio|pri)\b", "write `priority`"),
    (r"^\s*\0(const|constant|var)\b", "write `param`"),
    (r"^\s*\0(transition|trans|timed)\b", "a transition starts with its kind: `imm`, `exp` or `gen`"),
    (r"^\s*\0(reward|metric)s?\b", "write `measure NAME = mean(...)`"),
    (r":[^>(\[]*\0,|->[^(\[=]*\0,", "join arcs with `+`, as in `a + b -> c`"),
    (r"^\s*place\s[^:]*\w\s+\0\w+\s*($|[,=]|\w)", "put commas between places, as in `place a, b = 1, c`"),
)
# These come first, and may span lines.
_HABITS = (
    (
        r"(^|\n)\s*\0if\b[^\n]*\{|(^|\n)\s*\0else\b",
        "`if` cannot stand around statements; write `for once in 1..(CONDITION) { ... }`",
    ),
    (
        r"\0(det|deterministic|general|uniform|erlang)\s+[\w\[\]]+\s*:",
        "a transition with such a delay is a `gen`, as in `gen t: a -> b delay det(2)`",
    ),
    (
        r"\((\s*[\d.]+)\s*\0(ms|s|sec|min|h|hrs?|hours?|d|days?|y|years?)\s*[,)]",
        "numbers have no units; choose one unit of time for the whole net, and write the number alone",
    ),
)
# After `rate 2 * #a` the next line's first word is read as a name, and its second is refused.
_HASH_AS_TOKENS = re.compile(
    r"([-+*/%^(,<>=]|\b(rate|weight|when|and|or|not))[ \t]*(#)\(?[^\W\d].*\s*(\w+\s*)?\Z"
)
_EMPTY_OUTPUTS = re.compile(rf"->\s*({'|'.join(_CLAUSE_WORDS + _STATEMENT_WORDS)})\s+\Z")


def _explained(error: UnexpectedInput, file: str, source: str) -> SpnError:
    if isinstance(error, UnexpectedToken):
        at_end = error.token.type == "$END"
        position = (error.token.end_pos or 0) if at_end else (error.token.start_pos or 0)
        word = "" if at_end else str(error.token)
    else:
        assert isinstance(error, UnexpectedCharacters)
        position, word = error.pos_in_stream or 0, error.char
    if empty := _EMPTY_OUTPUTS.search(source, max(0, position - 200), position):
        where = Location.of(file, source, empty.start() + 2)
        return SpnError(f"`{empty[1]}` is taken for a place here; write `none` for an empty side", where)
    if counted := _HASH_AS_TOKENS.search(source, max(0, position - 400), position if word else len(source)):
        message = "`#` starts a comment; for the tokens of a place write its name alone"
        return SpnError(message, Location.of(file, source, counted.start(3)))
    line_start = source.rfind("\n", 0, position) + 1
    location = Location.of(file, source, position)
    if not (word.isascii() and word.isprintable()) and (stray := _stray_symbol(word)):
        return SpnError(stray, location)
    context = (
        source[max(line_start, position - 200) : position]
        + "\0"
        + source[position : position + 40].partition("\n")[0]
    )
    around = source[max(0, position - 200) : position] + "\0" + source[position : position + 200]
    habit = next((f"; {advice}" for pattern, advice in _HABITS if re.search(pattern, around)), "")
    advice = habit or _advice(word, context, _acceptable(error))
    return SpnError(f"unexpected {f'`{word[:40]}`' if word else 'end of input'}{advice}", location)


def _acceptable(error: UnexpectedInput) -> set[str]:
    """The terminals that can come next. Those that the parser only looks ahead at are too many."""
    state = error.state
    acceptable = set()
    for terminal in _SPELLINGS:
        stack = list(state.state_stack)
        table = state.parse_conf.states
        while terminal in table[stack[-1]]:
            _, rule = table[stack[-1]][terminal]
            if not hasattr(rule, "expansion"):
                acceptable.add(terminal)
                break
            del stack[len(stack) - len(rule.expansion) :]
            stack.append(table[stack[-1]][rule.origin.name][1])
    return acceptable


def _advice(word: str, context: str, acceptable: set[str]) -> str:
    for pattern, advice in _MISTAKES:
        if re.search(pattern, context):
            return f"; {advice}"
    keywords = (_STATEMENT_WORDS if "KIND" in acceptable else ()) + (
        _CLAUSE_WORDS if "CLAUSE" in acceptable else ()
    )
    if word.isidentifier() and (hint := did_you_mean(word, keywords)):
        return hint
    acceptable = acceptable - {"EQUAL"} if "RPAR" in acceptable else acceptable  # of a named argument
    wanted = [spelling for terminal, spelling in _SPELLINGS.items() if terminal in acceptable]
    if wanted and wanted[-1] == "a statement":
        wanted[-1] += f" ({', '.join(_STATEMENT_WORDS)})"
    return f"; expected {' or '.join(wanted)}" if wanted else ""

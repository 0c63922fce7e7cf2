"""What `spn.check` finds, and its text."""

from __future__ import annotations

import math
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING

from spn.render import report as base
from spn.render.tables import Block, Sheet, Table, flattened

if TYPE_CHECKING:
    from spn.render.canvas import Canvas

_WIDTH, _MARGIN = 110, 13
_MOST_NAMES, _MOST_LINES = 40, 20


@dataclass(frozen=True)
class Invariant:
    """In every reachable marking, the tokens of these places times their weights add up to `total`."""

    weights: dict[str, int]
    total: int


@dataclass(frozen=True)
class Deadlock:
    marking: dict[str, int]
    """The places that hold tokens."""
    path: tuple[str, ...]
    """A shortest sequence of firings that leads there."""


@dataclass(frozen=True, repr=False, kw_only=True)
class CheckReport(base.Report):
    """From `spn.check`. Where the markings pass a limit, what depends on them is None."""

    name: str | None
    places: int
    transitions: dict[str, int]
    """How many there are of `imm`, `exp` and `gen`."""
    markings: int | None
    """Tangible reachable markings."""
    vanishing: int | None
    deadlocks: int | None
    deadlock_example: Deadlock | None
    never_fire: tuple[str, ...]
    """All such transitions or, without the markings, those that the structure shows."""
    bounds: dict[str, int | None]
    """The most tokens in each place or, without the markings, an upper bound from the invariants."""
    invariants: tuple[Invariant, ...]
    invariants_complete: bool
    solvers: dict[str, bool]
    why_not: dict[str, str]
    """The reason for each solver that does not apply."""
    notes: tuple[str, ...]
    transition_invariants: tuple[dict[str, int], ...] = ()
    """Numbers of firings that together leave every marking as it was."""
    transition_invariants_complete: bool = False
    live: bool | None = None
    """Whether every transition can always fire again. `not_live` has those that cannot."""
    not_live: tuple[str, ...] = ()
    reversible: bool | None = None
    """Whether the initial marking can always be reached again."""
    unbounded: tuple[str, ...] = ()
    """Places that a repeatable sequence of firings fills."""
    unused_parameters: tuple[str, ...] = ()

    def _blocks(self, most_rows: int | None) -> list[Block]:
        rows = [
            ("" if at else title, line) for title, lines in _sections(self) for at, line in enumerate(lines)
        ]
        return [Table(["property", "finding"], rows)]

    def _sheets(self) -> Iterator[Sheet]:
        counts: dict[str, int | None]
        counts = {"places": self.places, **{f"{kind} transitions": n for kind, n in self.transitions.items()}}
        counts |= {"tangible markings": self.markings, "vanishing markings": self.vanishing}
        yield Sheet(
            "findings", ["property", "finding"], ((t, x) for t, lines in _sections(self) for x in lines)
        )
        yield Sheet("counts", ["of", "count"], [*counts.items(), ("deadlocks", self.deadlocks)])
        bounds = ((name, math.inf if name in self.unbounded else most) for name, most in self.bounds.items())
        yield Sheet("bounds", ["place", "bound" if self.markings is None else "most tokens"], bounds)
        terms = ((k, *term, x.total) for k, x in enumerate(self.invariants, 1) for term in x.weights.items())
        yield Sheet("invariants", ["invariant", "place", "weight", "total"], terms)
        cycles = ((k, *term) for k, x in enumerate(self.transition_invariants, 1) for term in x.items())
        yield Sheet("T-invariants", ["invariant", "transition", "firings"], cycles)

    def _tables(self) -> list[Block]:
        """Without the notes, which a page has apart."""
        return replace(self, notes=())._blocks(None)

    def _records(self) -> base.Records:
        rows = ((key, ".".join(item), value) for (key, *item), value in flattened(asdict(self)))
        return ("property", "item", "value"), rows

    def _json(self) -> object:
        return asdict(self)

    def _draw(self, canvas: Canvas) -> None:
        """The places that may hold the most tokens."""
        ranked = sorted(self.bounds.items(), key=lambda entry: (entry[1] is not None, -(entry[1] or 0)))
        shown = dict(ranked[:_MOST_NAMES])
        canvas.resize(7.0, 1.2 + 0.25 * len(shown))
        axes = canvas.subplots()
        bars = axes.barh(list(shown), [float(bound or 0) for bound in shown.values()], height=0.6)
        axes.bar_label(bars, ["unknown" if n is None else f"{n:,}" for n in shown.values()], padding=3)
        some = f" ({len(shown)} of {len(ranked):,} places)" if len(shown) < len(ranked) else ""
        axes.set_xlabel(("bound on the tokens" if self.markings is None else "most tokens") + some)
        axes.locator_params(axis="x", integer=True)
        axes.invert_yaxis()

    def _note_lines(self) -> list[str]:
        return []  # they are among the findings

    def to_text(self) -> str:
        """The text of `spn check`."""
        lines = []
        for title, entries in _sections(self):
            for position, entry in enumerate(entries):
                first = ("" if position else title).ljust(_MARGIN)
                lines += textwrap.wrap(
                    entry,
                    _WIDTH,
                    initial_indent=first,
                    subsequent_indent=" " * (_MARGIN + 2),
                    break_on_hyphens=False,
                )
        return "\n".join(lines) + "\n"

    def __repr__(self) -> str:
        return str(self)


Report = CheckReport  # the name that stored pickles use


def _sections(report: CheckReport) -> Iterator[tuple[str, Sequence[str]]]:
    explored = report.markings is not None
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in report.transitions.items() if count)
    yield "net", [report.name or "(unnamed)"]
    yield "places", [f"{report.places:,}"]
    yield "transitions", [f"{sum(report.transitions.values()):,} ({kinds})" if kinds else "0"]
    yield (
        "markings",
        [f"{report.markings:,} tangible, {report.vanishing:,} vanishing" if explored else "unknown"],
    )
    yield "deadlocks", list(_deadlock_lines(report))
    never = _listed(report.never_fire)
    yield "never fire", [never or "none"] if explored else [f"at least {never}" if never else "unknown"]
    answers = {True: "yes", False: "no", None: "unknown"}
    yield (
        "live",
        [answers[report.live] + (f"; these can die: {_listed(report.not_live)}" if report.not_live else "")],
    )
    yield "reversible", [answers[report.reversible]]
    yield "bounds", _cut(_bound_lines(report)) or ["none"]
    more = [] if report.invariants_complete else ["there may be more; the search stopped at its limit"]
    yield "invariants", _cut([_equation(invariant) for invariant in report.invariants]) + more or ["none"]
    more = (
        []
        if report.transition_invariants_complete
        else ["there may be more; the search stopped at its limit"]
    )
    yield "T-invariants", _cut([_sum(counts) for counts in report.transition_invariants]) + more or ["none"]
    if report.unused_parameters:
        yield "unused", [_listed(report.unused_parameters)]
    verdicts = {
        name: f"no, {report.why_not[name]}" if name in report.why_not else "yes" for name in report.solvers
    }
    yield "solvers", [f"{name}: {verdict}" for name, verdict in verdicts.items()]
    for note in report.notes:
        yield "note", [note]


def _deadlock_lines(report: CheckReport) -> Iterator[str]:
    example = report.deadlock_example
    if example is None:
        yield "unknown" if report.deadlocks is None else "none"
        return
    marking = _listed([f"{place}={tokens}" for place, tokens in example.marking.items()])
    count = "at least 1" if report.deadlocks is None else f"{report.deadlocks:,}"
    yield f"{count}{', such as' if report.deadlocks != 1 else ':'} {{{marking}}}"
    yield f"reached by {_listed(example.path)}" if example.path else "it is the initial marking"


def _bound_lines(report: CheckReport) -> list[str]:
    groups = defaultdict(list)
    for place, bound in report.bounds.items():
        if place not in report.unbounded:
            groups[bound].append(place)
    unknown, word = groups.pop(None, []), "at most " if report.markings is None else ""
    lines = [
        f"{word}{bound:,}: {_listed(groups[bound])}" for bound in sorted(groups, key=lambda b: -(b or 0))
    ]
    endless = [f"no bound: {_listed(report.unbounded)}"] if report.unbounded else []
    return endless + ([f"unknown: {_listed(unknown)}"] if unknown else []) + lines


def _equation(invariant: Invariant) -> str:
    return f"{_sum(invariant.weights)} = {invariant.total}"


def _sum(weights: dict[str, int]) -> str:
    return _listed([name if weight == 1 else f"{weight} * {name}" for name, weight in weights.items()], " + ")


def _listed(names: Sequence[str], joint: str = ", ") -> str:
    return joint.join(_cut(names, _MOST_NAMES))


def _cut(items: Sequence[str], most: int = _MOST_LINES) -> list[str]:
    return [*items[:most], f"... ({len(items) - most:,} more)"] if len(items) > most else list(items)

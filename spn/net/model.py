"""The net that users hold."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from spn.net.expansion import expand, parameter_value
from spn.net.flat import FlatNet, Structure
from spn.net.lists import entries, sized_list
from spn.net.statements import Definition, Statement
from spn.net.text import number_text, statement_lines
from spn.support.errors import SpnError, did_you_mean, listing

if TYPE_CHECKING:
    from spn.support.arrays import Floats

Params = Mapping[str, Any]
"""Numbers by name; a sequence for a list."""

Marking = Mapping[str, int]

_STRUCTURES_KEPT = 8


class Looks(NamedTuple):
    """What another tool's file says of a net beside its meaning. Only diagrams and reports read it."""

    positions: Mapping[str, complex] = {}
    """By `place NAME` and `transition NAME`, with y upward."""
    untimed: frozenset[str] = frozenset()
    """Transitions whose rates only stand in."""
    notes: tuple[str, ...] = ()
    """What the import had to change."""


class Net:
    """A checked, immutable stochastic Petri net, from `spn.load`, `spn.parse` or `spn.NetBuilder`.

    `str(net)` is `.spn` text that parses to an equal net.
    """

    def __init__(self, name: str | None, statements: Sequence[Statement], looks: Looks | None = None) -> None:
        self._name, self._looks = name, looks or Looks()
        self._statements = tuple(statements)
        self._structures: dict[tuple[tuple[Definition, ...], frozenset[Any]], Structure] = {}
        self._default = flatten(self)

    @property
    def name(self) -> str | None:
        return self._name

    @property
    def params(self) -> dict[str, float]:
        """The parameters and their default values. A list gives its members, as `rates[1]`."""
        return dict(self._default.parameters)

    @property
    def places(self) -> tuple[str, ...]:
        """The names of the places, at the default parameters."""
        return self._default.places

    @property
    def transitions(self) -> tuple[str, ...]:
        return tuple(transition.name for transition in self._default.transitions)

    @property
    def measures(self) -> tuple[str, ...]:
        return tuple(self._default.measures)

    def initial_marking(self, *, params: Params | None = None) -> dict[str, int]:
        """The tokens of each place at the start."""
        flat = flatten(self, params)
        return dict(zip(flat.places, flat.initial, strict=True))

    def enabled(self, marking: Marking | None = None, *, params: Params | None = None) -> tuple[str, ...]:
        """The transitions that may fire next, by default at the start. A place left out is empty.

        Immediate ones of the highest priority go before all others. The ages of timers play no part.
        """
        from spn.inspection.stepping import successors

        return tuple(successors(flatten(self, params), marking))

    def fire(
        self, transition: str, marking: Marking | None = None, *, params: Params | None = None
    ) -> dict[str, int]:
        """The marking after a firing of one of `enabled(marking)`."""
        from spn.inspection.stepping import fired

        return fired(flatten(self, params), transition, marking)

    def incidence(self, *, params: Params | None = None) -> Floats:
        """What each transition (a column) adds to each place (a row); NaN where the marking decides."""
        from spn.statespace.invariants import incidence_matrix

        return incidence_matrix(flatten(self, params))

    def __str__(self) -> str:
        head = [f"net {self._name}", ""] if self._name else []
        return "\n".join([*head, *statement_lines(self._statements)]) + "\n"

    def __repr__(self) -> str:
        sizes = f"{len(self.places)} places, {len(self.transitions)} transitions"
        return f"<Net {self._name or '(unnamed)'}: {sizes}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Net) and (self._name, self._statements) == (other._name, other._statements)

    def __hash__(self) -> int:
        return hash((self._name, self._statements))

    def __reduce__(self) -> tuple[Any, ...]:
        return Net, (self._name, self._statements, *([self._looks] if any(self._looks) else []))

    def _repr_svg_(self) -> str | None:
        from spn.render.drawing import net_svg

        return net_svg(self)


def statements_of(net: Net) -> tuple[Statement, ...]:
    return net._statements


def looks_of(net: Net) -> Looks:
    return net._looks


def flatten(net: Net, params: Params | None = None, added: tuple[Definition, ...] = ()) -> FlatNet:
    """Give the parameters their values. The last expansion is reused unless a size has changed.

    The name of a place in `params` sets its initial tokens.
    """
    if not isinstance(net, Net):
        raise SpnError(f"expected a net, not a {type(net).__name__}; use spn.load(path) or spn.parse(text)")
    overrides = checked_params(params)
    others = (name for name in overrides if name not in net._default.parameters)
    key = added, frozenset((name, overrides[name] if sized_list(name) else 0) for name in others)
    structure = net._structures.get(key)
    values = None if structure is None else _values(structure, overrides)
    if structure is None or values is None:
        structure = expand(net._statements, overrides, added)
        values = _values(structure, overrides) or {}
        if len(net._structures) >= _STRUCTURES_KEPT:
            net._structures.clear()
        net._structures[key] = structure
    for name in overrides:
        if name not in values and sized_list(name) not in structure.lists:
            name = sized_list(name) or name
            known = [
                *values,
                *structure.lists,
                *structure.arguments,
                *(place.name for place in structure.places),
            ]
            hint = did_you_mean(name, known) or f"; the net has {listing(list(values), 40) or 'none'}"
            raise SpnError(f"unknown parameter `{name}`{hint}")
    flat = FlatNet(net.name, structure, values, structure.measures)
    for query in flat.queries:
        if query.discount and not 0 <= (rate := flat.value(query.discount)) < math.inf:
            raise SpnError(
                f"a discount must be a finite rate of 0 or more, not {number_text(rate)}", query.location
            )
    return flat


def _values(structure: Structure, overrides: Params) -> dict[str, float] | None:
    """None where these values call for another structure."""
    values: dict[str, float] = {}
    for name, default, near in structure.defaults:
        values[name] = value = parameter_value(name, default, near, overrides, values)
        if structure.sizes.get(name, value) != value:
            return None
    return values


def checked_params(params: Any) -> dict[str, float]:
    """From a mapping, a pandas Series or None. A list becomes its size and its members."""
    if params is None or (isinstance(params, Sequence) and not params):
        return {}
    if not hasattr(params, "items"):
        raise SpnError("params must map names to numbers, as in {'n': 5}")
    return dict(entry for name, value in params.items() for entry in entries(str(name), value))

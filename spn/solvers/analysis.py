"""What is worth knowing about a net before it is solved. Each fact is worked out once."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field

from spn.net.flat import FlatNet, Structure
from spn.solvers.transforms.dependence import dependence_of

_SHAPES_KEPT = 64


@dataclass
class Facts:
    """Of all the nets that have one structure and one reachability graph. None is not known yet."""

    small: bool | None = None
    """Whether it is small and connected, so that no reduction would pay."""
    bounded: bool | None = None
    """Whether a short search shows no place to grow without bound."""
    lints: dict[Hashable, tuple[str, ...]] = field(default_factory=dict)


def facts_of(net: FlatNet) -> Facts:
    """The points of a sweep that differ only in the size of rates and weights share them."""
    dependence, known = dependence_of(net.structure), net.structure.derived(_by_shape)
    switches = (net.value(intensity) > 0 for intensity in dependence.switches)
    shape = net.initial, *switches, *(net.parameters[name] for name in dependence.shaping)
    if shape not in known and len(known) >= _SHAPES_KEPT:
        known.clear()
    return known.setdefault(shape, Facts())


def _by_shape(_: Structure) -> dict[Hashable, Facts]:
    return {}

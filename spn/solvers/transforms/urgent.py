"""The transitions that a reduction adds to a net."""

from __future__ import annotations

import sys

from spn.net.expressions import ONE, Expr, Number
from spn.net.flat import Transition


def urgent(name: str, guard: Expr) -> Transition:
    """An immediate transition with no arcs, which goes before any of the net's own."""
    return Transition(
        name=name, kind="imm", inputs=(), outputs=(), inhibitors=(), reads=(), guard=guard, intensity=ONE,
        servers=ONE, priority=Number(sys.float_info.max), delay=None, age_memory=False, resets=(), updates=(),
        location=None,
    )  # fmt: skip

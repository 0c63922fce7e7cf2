"""The token game, one firing at a time, by the firing rule that the solvers use."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from spn.net.decimals import whole
from spn.net.flat import MAX_TOKENS, FlatNet
from spn.statespace.program import compile_net
from spn.statespace.reachability import explore
from spn.support.errors import SpnError, did_you_mean, listing
from spn.support.limits import Limits
from spn.support.numeric import as_number


def successors(net: FlatNet, marking: Mapping[str, Any] | None) -> dict[str, dict[str, int]]:
    """By each transition that may fire next, the marking that it leads to."""
    moved, tokens = copy.copy(net), net.initial if marking is None else _tokens(net, marking)
    moved.__dict__["initial"] = tokens
    graph = explore(replace(compile_net(net), net=moved), Limits(), labelled=True, most=1)
    assert graph.labels is not None
    arcs = sorted(zip(graph.labels[: graph.starts[1]].tolist(), graph.targets.tolist(), strict=False))
    moving = ((net.transitions[t], graph.marking(to)) for t, to in arcs)
    return {
        t.name: dict(zip(net.places, after, strict=True))
        for t, after in moving
        if not t.speed or net.value(t.speed, tokens) != 0
    }


def fired(net: FlatNet, transition: str, marking: Mapping[str, Any] | None) -> dict[str, int]:
    names, enabled = [t.name for t in net.transitions], successors(net, marking)
    if transition not in names:
        raise SpnError(f"unknown transition `{transition}`{did_you_mean(str(transition), names)}")
    if transition not in enabled:
        raise SpnError(
            f"`{transition}` cannot fire in this marking; these can: {listing(list(enabled)) or 'none'}"
        )
    return enabled[transition]


def _tokens(net: FlatNet, marking: Mapping[str, Any]) -> tuple[int, ...]:
    if not hasattr(marking, "items"):
        raise SpnError("a marking maps places to tokens, as in {'up': 2}")
    tokens = dict.fromkeys(net.places, 0)
    for place, value in marking.items():
        if place not in tokens:
            raise SpnError(f"unknown place `{place}`{did_you_mean(str(place), net.places)}")
        count = whole(as_number(value, f"the tokens of `{place}`"))
        if count is None or not 0 <= count <= MAX_TOKENS:
            raise SpnError(f"`{place}` cannot hold {value} tokens; give a whole number from 0 on")
        tokens[place] = count
    return tuple(tokens.values())

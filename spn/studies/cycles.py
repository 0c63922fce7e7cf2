"""How far a parameter may move before the calendar of a net slips by a cycle.

A test every T hours has been made N = t / T times by the time t, so a step h in T moves the last one by N h.
A measure at t is then a sawtooth or a staircase in T, with teeth T / N apart. Longer steps see only its
envelope, however well they agree, and the solver's error can hide the teeth altogether. So the width of the
teeth must be known beforehand. A few seeded runs show which timers still keep time at t, and how often each
delay has passed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from spn.net.distributions import Distribution
from spn.net.expressions import Query
from spn.net.flat import FlatNet, parameters_in
from spn.solvers.distributions.laws import law_of
from spn.solvers.transforms.editor import Editor
from spn.solvers.transforms.rewriting import with_few_servers
from spn.solvers.transforms.subnets import net_with
from spn.statespace.invariants import constant_changes
from spn.statespace.program import compile_net, exponential_rate
from spn.support.arrays import Floats
from spn.support.errors import LimitError, SpnError

_RUNS, _MOST_HORIZONS = 24, 20
_NUDGE = 1e-6


def longest_steps(
    net: FlatNet, names: Iterable[str], times: Sequence[float], moved: Callable[[str, float], FlatNet]
) -> dict[str, float]:
    """For each parameter, the step that moves some firing by half a cycle. `moved` gives it another value."""
    laws = [law_of(delay) for delay in net.all_delays if delay.kind != "exponential"]
    shortest = min((law.median for law in laws if law.median > 0), default=math.inf)
    # Where a speed or the marking sets a delay, only the runs tell how long it is.
    unfixed = [(t.speed, t.delay, t.first) for t in net.transitions if t.speed or t.delay_reads_marking]
    pacing = {name for parts in unfixed for part in parts for name in parameters_in(part)}
    # A cycle is counted up to a time that is asked for, and up to the end of a longer delay.
    ends = [*times, *_deadlines(net), *(law.last_breakpoint for law in laws)]
    ends += [law.median for law in laws if np.ptp(law.quantile([0.25, 0.75])) < shortest]
    ends = [end for end in ends if (0 if unfixed else 2 * shortest) < end < math.inf]
    if not ends:
        return {}
    halvings = min(math.ceil(math.log2(max(ends) / min(ends))) + 1, _MOST_HORIZONS)
    horizons = max(ends) / 2.0 ** np.arange(halvings, -1, -1)
    plain, counts = _firings(horizons, with_few_servers(net))
    (lengths, spreads), steps, endless = _delays(plain), {}, _endless(plain)
    periods, passed = np.full(halvings, math.inf), counts.max(axis=0).T[1:]
    for k, horizon in enumerate(horizons[1:]):
        for t in compile_net(plain).timers:
            halfway = counts[:, t, k][(counts[:, t, k + 1] > counts[:, t, k]) & (counts[:, t, k] > 0)]
            if len(halfway) > 1:
                periods[k] = min(periods[k], _period(plain.delays[t], horizon / 2, halfway))
            elif t in endless and horizon * spreads[t] ** 2 < lengths[t] ** 3 and 2 * lengths[t] < horizon:
                # It may keep time in runs that are too rare to be seen.
                periods[k], passed[k, t] = min(periods[k], lengths[t]), horizon / lengths[t]
    # A delay whose own spread adds up to a cycle is no part of the calendar, or it would have blurred it.
    passed[spreads * np.sqrt(passed) > 2 * periods[:, None]] = 0
    for name in names if np.isfinite(periods).any() else ():
        nudge = _NUDGE * (abs(net.parameters[name]) or 1.0)
        for x in net.parameters[name] + nudge, net.parameters[name] - nudge:
            try:
                other = moved(name, x)
                shifts = passed @ np.abs(_delays(net_with(other, plain.structure))[0] - lengths)
            except SpnError:  # past the edge of its domain
                continue
            shifts += np.abs(np.nan_to_num(_deadlines(net)) - np.nan_to_num(_deadlines(other))).max(initial=0)
            if any(other.parameters[read] != net.parameters[read] for read in pacing):
                shifts += _NUDGE * horizons[1:]  # as if all of time went with it
            with np.errstate(divide="ignore"):
                steps[name] = float((periods / 2 / shifts).min() * nudge)
            break
    return steps


def _deadlines(net: FlatNet) -> list[float]:
    """The x of each prob(time_to(C) > x), and of its like."""
    return [net.value(q.level) for q in net.queries if q.level and q.kind != "quantile" and not q.over_time]


def _firings(horizons: Floats, net: FlatNet) -> tuple[FlatNet, Floats]:
    """By run, transition and horizon. All are 0 if the runs are too long to make."""
    from spn.solvers.simulation.quantities import runs_of

    counting = Editor(net).built(
        {str(t): Query("firings", transition=t) for t in range(len(net.transitions))}
    )
    try:
        return net, runs_of(counting, _RUNS, 0, horizons).reshape(_RUNS, len(net.transitions), len(horizons))
    except LimitError:
        return net, np.zeros((1, len(net.transitions), len(horizons)))


def _delays(net: FlatNet) -> Floats:
    """Each transition's typical delay, and its spread; both 0 where it has none, or none at the start."""
    found = np.zeros((2, len(net.transitions)))
    for t, (transition, delay) in enumerate(zip(net.transitions, net.delays, strict=True)):
        if rate := exponential_rate(transition):
            found[:, t] = 1 / now if (now := net.value(rate, net.initial)) > 0 else 0
        elif delay:
            law = law_of(delay)
            low, high = law.quantile([0.16, 0.84])
            found[:, t] = (
                (law.excess(0) if law.atoms else (low + high) / 2),
                (high - low) / 2 if law.pieces else 0.0,
            )
    return np.nan_to_num(found, posinf=0)


def _endless(net: FlatNet) -> set[int]:
    """The transitions that could feed each other for ever with only narrow delays among them."""
    changes, (lengths, spreads) = list(constant_changes(net)), _delays(net)
    narrow = np.flatnonzero(3 * spreads <= lengths).tolist()
    left = {t for t in narrow if not exponential_rate(net.transitions[t])}
    while True:
        fed = {p for t in left for p in (*(p for p, n in changes[t][0].items() if n > 0), *changes[t][1])}
        starving = {t for t in left if any(n < 0 and p not in fed for p, n in changes[t][0].items())}
        if not starving:
            return left
        left -= starving


def _period(delay: Distribution | None, time: float, counts: Floats) -> float:
    """Of a timer, from its firings until that time in the runs where it goes on; infinite if it has none.

    A timer keeps time if those counts are about the same. One that is always running, and picks among a few
    fixed delays, keeps to their lattice whatever its count.
    """
    law, usual = delay and law_of(delay), float(np.median(counts))
    if law and len(law.atoms) > 1 and not law.pieces and usual * law.excess(0) > 0.8 * time:
        return float(np.diff(np.union1d(0.0, [atom for atom, _ in law.atoms])).min())
    return time / usual if np.median(np.abs(counts - usual)) <= 1 else math.inf

"""What the markings beyond the boundary can do to a query, from the proofs of `lyapunov`.

Let U = V^k, and let f be the size of the query's reward. The proof's boxes give the least c with f <= -c QU,
where QU is the drift of U. By Dynkin's formula, a run that crosses the boundary then earns at most c times
the fall of U before V is back where it was. That is the *price* of a firing that is held back. Over time, QU
<= a U gives E U(t) <= U(0) exp(a t) in place of that. The power k is the least with which c does not grow
with the tokens.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spn.net.expressions import ONE, ZERO, Apply, Expr, Number, Query, Tokens
from spn.net.flat import MAX_TOKENS, Arc, FlatNet, quoted
from spn.net.intervals import Interval, enclosure
from spn.solvers.contract import Estimate
from spn.solvers.distributions.laws import Law, tail_index
from spn.solvers.transforms.ageing import may_have_atoms
from spn.solvers.transforms.lumping.families import families
from spn.solvers.transforms.lumping.solver import lumped_net
from spn.solvers.transforms.subnets import net_with, urgent
from spn.solvers.transforms.truncation.boundary import FIRST_SIZE, Boundary
from spn.solvers.transforms.truncation.lyapunov import Aim, Proof, Prover, highest_pace, timer_law
from spn.solvers.transforms.truncation.regions import Boxes, Regions, Unproved, call, rule_of
from spn.statespace.covering import changes
from spn.statespace.machine import elementwise
from spn.statespace.program import exponential_rate
from spn.support.arrays import Bools, Floats
from spn.support.errors import LimitError
from spn.support.explanation import explain, explained
from spn.support.limits import Limits

_INSIDE = 0.75  # the boundary keeps a proof's radius at this load
_HIGHEST_POWER = 8
_MIDDLE = 2.0**30  # how a bound grows is read from its values below this many tokens, and above
_LARGE_FAMILY = 6
_MOST_TERMS = 20_000


class Afterwards(NamedTuple):
    """What a run is worth from where the truncated net stopped it."""

    guess: float
    spread: float
    """How far off that may be."""
    back: Expr | None = None
    """If the guess is wrong only for a run that comes back, a bound on the chance of that."""


class Beyond:
    """For one set of open places. Most methods raise `Unproved`."""

    def __init__(self, boundary: Boundary, solve: Callable[[FlatNet], list[Estimate]]) -> None:
        """`solve` gives the measures of a bounded net, to some digits."""
        self._solve = solve
        self._boundary, self._net, self._first = boundary, boundary.net, dict(boundary.sizes)
        self._provers: dict[tuple[Expr, bytes], Prover] = {}
        self._explained: set[tuple[Prover, Aim]] = set()

    @property
    def work(self) -> float:
        """In evaluations of one transition over one box."""
        return sum(prover.work for prover in self._provers.values())

    @cached_property
    def _model(self) -> FlatNet:
        """The net with a measure for each query, and with its large families counted."""
        net = self._net
        net = net_with(net, replace(net.structure, measures={str(k): q for k, q in enumerate(net.queries)}))
        large = [
            family
            for family in families(net, net.queries)
            if len(family.places) >= _LARGE_FAMILY
            and family.places[0]
            and self._first.keys().isdisjoint(family.places[0])
            and not any(_is_timer(net, t) for t in family.transitions[0])
        ]
        try:
            return (lumped_net(net, large, Limits(markings=_MOST_TERMS)) or (net,))[0]
        except LimitError:
            return net

    @cached_property
    def _found(self) -> Regions | Unproved:
        places = [self._model.places.index(self._net.places[place]) for place in self._first]
        try:
            return Regions(
                self._model, places, [part for query in self._model.queries for part in query.parts]
            )
        except Unproved as reason:
            return reason

    @property
    def _regions(self) -> Regions:
        if isinstance(self._found, Unproved):
            raise self._found
        return self._found

    def _own(self, query: Query) -> Query:
        """As the model has it."""
        own = self._model.measures[str(self._net.queries.index(query))]
        assert isinstance(own, Query)
        return own

    def _spent(self, query: Query) -> Bools:
        """The cells from which a run can no longer meet its condition, or earn, or move an open place."""
        regions, own = self._regions, self._own(query)
        cells = regions.cells
        if query.over_time:
            return np.zeros(len(cells), np.bool_)
        if own.condition is None:
            moves = [
                fires
                for rule, fires in zip(regions.rules, cells.firing, strict=True)
                if rule.changes.keys() & regions.axes
            ]
            return ~regions.leading_to(np.any(moves, axis=0))
        if own.kind == "accumulated_until":
            return ~self._regions.leading_to(self._reward(query, cells) > 0)
        return ~self._regions.leading_to(~cells.range(own.condition).false & ~cells.vanishing.true)

    def spent(self, query: Query) -> Expr | None:
        """A test for those cells, where it is short."""
        if isinstance(self._found, Unproved) or self._model.places != self._net.places:
            return None
        cells = self._spent(query) & self._prover(query).reached
        fits = 0 < np.count_nonzero(cells) * len(self._net.places) <= _MOST_TERMS
        return self._regions.test_for(cells) if fits else None

    def _prover(self, query: Query) -> Prover:
        regions, spent = self._regions, self._spent(query)
        condition = ZERO if query.over_time else self._own(query).condition or ZERO
        if (key := (condition, spent.tobytes())) not in self._provers:
            met = regions.cells.range(condition).true & regions.cells.vanishing.false
            # Between two timers that are due at once no time passes, and there a condition ends no run.
            met &= sum(may_have_atoms(regions.net, t) for t in regions.timers) < 2
            first = _INSIDE * self._per_axis(self._first, FIRST_SIZE)
            self._provers[key] = Prover(regions, condition, met, spent, first)
        return self._provers[key]

    def _per_axis(self, sizes: Mapping[int, int], otherwise: float) -> Floats:
        return np.r_[list(sizes.values()), [otherwise] * (len(self._regions.open) - len(sizes))]

    def _proof(self, query: Query, aim: Aim, power: int = 1) -> Proof:
        prover = self._prover(query)
        proof = prover.proof(aim, power)
        if proof is None and aim is Aim.RETURN and self._mean_fall:
            proof = prover.from_mean(*self._mean_fall)
            proof = proof._replace(potential=replace(proof.potential, power=power))
        if proof is None:
            raise Unproved(
                f"no proof was found that {aim.value}" if power < 2 else "the mean may be infinite"
            )
        if (prover, aim) not in self._explained:
            self._explained.add((prover, aim))
            explain(f"proved that {aim.value}", boxes=len(proof.boxes), radius=f"{proof.radius.max():,.0f}")
        return proof

    @cached_property
    def _mean_fall(self) -> tuple[float, float] | None:
        """Where timers cut each other short they have no mean rates, but one open place has a mean drift.

        If no rule depends on its tokens from some level on, it is stable when that drift is below 0 (Neuts).
        Two immediate transitions pin it at that level, and their throughputs are its inflow and outflow.
        """
        regions, net = self._regions, self._model
        if not regions.timers or len(regions.open) > 1 or regions.cases:
            return None
        last = regions.cells.high[:, 0] == MAX_TOKENS
        far, (place,), steps, rates = regions.cells[last], regions.open, [1.0], [math.inf]
        for t, (rule, fires) in enumerate(zip(regions.rules, far.firing, strict=True)):
            parts = [
                rule.rate,
                *rule.changes.values(),
                *(tests[t] for tests in regions.interruptions.values() if t in tests),
            ]
            if any((low < high).any() for low, high in map(far[fires].range, parts)):
                return None
            steps += far[fires].change(t, place).size.tolist() if place in rule.changes else []
            rates += (
                []
                if t in regions.immediate or t in regions.timers
                else far[fires].range(rule.rate).low.tolist()
            )
        if not last.any() or not regions.has_one_class(last):
            return None
        speeds = {
            t: float(far[fires].range(regions.rules[t].rate).low.min())
            for t in regions.timers
            if (fires := far.firing[t]).any()
        }
        if not all(speed > 0 and net.delays[t] for t, speed in speeds.items()):
            return None
        tokens, level = Tokens(place, net.places[place]), Number(float(far.low.max() + 2 * max(steps)))
        one, places = (Arc(place, ONE),), list(net.structure.places)
        pins = [urgent(tokens.name, call(op, tokens, level)) for op in "><"]
        places[place] = replace(places[place], tokens=level)
        structure = replace(
            net.structure,
            places=tuple(places),
            transitions=(*net.transitions, replace(pins[0], inputs=one), replace(pins[1], outputs=one)),
            measures={
                way: Query("throughput", transition=len(net.transitions) + k)
                for k, way in enumerate(("in", "out"))
            },
        )
        try:
            with explained("mean drift", tokens=int(level.value)):
                inflow, outflow = self._solve(net_with(net, structure))
        except LimitError:
            return None
        most = float(inflow.value[0] + inflow.error[0])
        fall = float(outflow.value[0] - outflow.error[0]) - most
        wait = max([1 / min(rates), *(timer_law(net, t).reach / speed for t, speed in speeds.items())])
        return (fall, most * wait) if fall > 0 else None

    def _reward(self, query: Query, boxes: Boxes, proof: Proof | None = None) -> Floats:
        """The most that a query earns in a unit of time; the weight, if it counts an immediate."""
        own = self._own(query)
        if own.transition is None:
            return np.where(boxes.vanishing.true, 0.0, boxes.range(own.reward or ONE).size)
        rate = np.where(
            boxes.firing[own.transition], boxes.range(boxes.regions.rules[own.transition].rate).high, 0
        )
        pace = proof and proof.potential.paces.get(own.transition)
        if pace is None:
            return rate
        if pace.most < math.inf or not rate.any():
            return np.where(rate > 0, pace.most, 0.0) * rate
        return np.where(rate > 0, highest_pace(timer_law(self._model, own.transition)), 0.0) * rate

    def _near(self, boxes: Boxes) -> tuple[Bools, Bools]:
        """The boxes that the truncated net may enter, and those of them that reach the boundary."""
        sizes = self._per_axis(self._boundary.sizes, max(self._boundary.sizes.values()))
        within = (sizes - boxes.low).min(axis=1) >= 0
        return within, within & ((boxes.high / sizes)[:, : len(self._first)].sum(axis=1) >= 1)

    def _powered(self, query: Query, aim: Aim) -> Proof:
        """The proof for a power of V that outgrows the query's reward."""
        plain = self._proof(query, aim)
        reward, degree = self._reward(query, plain.boxes, plain), plain.potential.degree
        if aim is Aim.RETURN:
            power = 1 + math.ceil(_growth(_ratio(reward, -plain.drift.bent), plain.boxes) / degree)
        else:
            power = max(1, math.ceil(_growth(reward, plain.boxes)))
        if aim is Aim.RETURN and not query.condition:
            frozen = self._frozen(query)
            power = max(power, math.ceil(_growth(self._reward(query, frozen, plain), frozen) / degree))
        if power > _HIGHEST_POWER:
            raise Unproved("its reward grows faster than a power of the tokens")
        return self._proof(query, aim, power)

    def _frozen(self, query: Query) -> Boxes:
        shells = self._prover(query).shells
        return shells[self._spent(query)[shells.cell]]

    def _settling(self, query: Query, proof: Proof) -> float:
        """Bounds the long-run reward of the runs from the boundary that come to rest beyond it."""
        frozen, within = self._frozen(query), self._near(proof.boxes)[0]
        frozen = frozen[~self._near(frozen)[0]]
        start = (proof.drift.most + proof.drift.up)[within].max(initial=0)
        shares = _ratio(
            self._reward(query, frozen, proof),
            np.maximum(proof.potential.level(frozen).low, 0) ** proof.potential.power,
        )
        return float(shares.max(initial=0) * start**proof.potential.power)

    def needed(self, query: Query, proof: Proof) -> dict[int, float]:
        """Sizes past the proof's radius, and past where each transition first fires in each phase.

        So whatever can happen beyond the boundary can happen within it too.
        """
        prover, axes = self._prover(query), len(self._first)
        endless = prover.shells.high.max(axis=0, initial=0)[axes:] == MAX_TOKENS
        sizes = np.maximum(proof.radius[:axes], proof.radius[axes:][endless].max(initial=0)) / _INSIDE
        if not query.over_time:
            sizes = np.maximum(sizes, _holding(prover.firsts[:, :axes]))
        return dict(zip(self._first, sizes, strict=True))

    def telling(self, query: Query) -> dict[int, float]:
        """Sizes past every threshold, in the rates and in the measures too."""
        corners = self._regions.cells.low[self._prover(query).reached, : len(self._first)]
        return dict(zip(self._first, _holding(corners), strict=True))

    def price(self, query: Query, value: float) -> tuple[float, Proof]:
        """In the long run, or until a condition. `value` is what the truncated net earns meanwhile."""
        self._check_clocks()
        proof = self._powered(query, Aim.RETURN)
        boxes, drift, power = proof.boxes, proof.drift, proof.potential.power
        if not (near := self._near(boxes)[1]).any():
            return 0.0, proof
        # c = max f / -QU, where QU = k V^(k-1) D; and U falls by at most k V^(k-1) (up + down).
        reward = self._reward(query, boxes, proof) + np.where(boxes.vanishing.true, 0.0, value)
        up, down, level = (float(part[near].max()) for part in (drift.up, drift.down, drift.most))
        ratios = _ratio(reward, -drift.bent) * ((level + up) / drift.least) ** (power - 1)
        cost = ratios[drift.most >= drift.least[near].min()].max()
        counts = query.transition is not None  # the firing that is held back may be one
        rest = 0.0 if query.condition else self._settling(query, proof)
        return float(cost * (up + down) * self._overshoot(proof, near, level) + counts + rest), proof

    def _overshoot(self, proof: Proof, near: Bools, level: float) -> float:
        """A factor for a timer that keeps the net waiting, while V goes on rising."""
        order, factor = proof.potential.power * proof.potential.degree, 1.0
        net, rise = self._regions.net, float(proof.drift.rise[near].max())
        for t, pace in proof.potential.paces.items() if order > 1 and rise else ():
            running = proof.boxes[proof.boxes.firing[t]]
            if pace.awaited and (running.values(proof.potential.gain(running, t)).low <= 0).any():
                if tail_index(net.delays[t]) <= order:
                    raise Unproved(
                        f"the tail of {quoted(net.written_transitions([t]))} may make the mean infinite"
                    )
                speed = float(running.range(net.transitions[t].speed or ONE).low.min())
                if not speed > 0:
                    raise Unproved(f"{quoted(net.written_transitions([t]))} may run ever more slowly")
                wait = _rest(timer_law(net, t), order, 2 * level * speed / rise) / speed
                factor = max(factor, (1 + rise * wait / level) ** (order - 1))
        return factor

    def price_by(self, query: Query, times: Floats, value: Floats) -> tuple[Floats, Proof | None]:
        """At each time. A reward that is bounded as it stands needs no proof."""
        span = times if query.kind in ("accumulated", "firings") else np.ones(len(times))
        counts = query.transition is not None
        if (bound := self._plain_bound(query)) < math.inf:
            return 2 * bound * span + counts, None
        shells = self._prover(query).shells
        timed = counts and not exponential_rate(self._net.transitions[query.transition or 0])
        if not timed and not _growth(reward := self._reward(query, shells), shells):
            return 2 * reward.max(initial=0) * span + counts, None
        # A delay that reads the marking may be ever so short, so it is counted as an immediate transition is.
        immediate = self._own(query).transition in self._regions.immediate.keys() | self._regions.unpaced
        proof = self._proof(query, Aim.BOUND, 2) if immediate else self._powered(query, Aim.BOUND)
        boxes, drift, power = proof.boxes, proof.drift, proof.potential.power
        tangible = ~boxes.vanishing.true
        if immediate:  # each timed firing may move every token on; the loops are in `value`
            reward = np.where(tangible, drift.activity * (1 + boxes.high.sum(axis=1)), 0.0)
        else:
            reward = self._reward(query, boxes, proof)
        within, inner = self._near(boxes)[0], self._near(shells)[0]
        start = (drift.most + drift.up)[within].max(initial=0)
        # With V + s in place of V, QU <= a U for a = max k D / (V + s). Any s will do, and s = D t is best.
        shifts = start * np.r_[0.0, 2.0 ** np.arange(-2, 30)]
        rates = [power * (drift.bent / (drift.least + s))[tangible].max(initial=0) for s in shifts]
        with np.errstate(all="ignore"):
            moment = ((start + shifts[:, None]) ** power * np.exp(np.outer(rates, times))).min(axis=0)
            # The run may come back within the radius and leave it again, as often as anything fires there.
            sorties = 1 + times * drift.activity[within & tangible].max(initial=0)
            far = (reward / drift.least**power).max(initial=0) * moment * sorties
        if not np.isfinite(far).any():
            raise Unproved("the tokens may grow without bound in a finite time")
        inside = self._reward(query, shells[inner], None if immediate else proof).max(initial=0)
        price = np.nan_to_num((far + 2 * inside) * span, nan=math.inf, posinf=math.inf)
        return price + 1 + value if counts else price, proof

    def _plain_bound(self, query: Query) -> float:
        reward = query.reward or ONE
        if query.transition is not None:
            if not exponential_rate(own := self._net.transitions[query.transition]):
                return math.inf
            reward = rule_of(self._net, own).rate

        def size(most: float) -> float:
            def leaf(part: Expr) -> Interval:
                return (
                    Interval(np.zeros(1), np.full(1, most))
                    if isinstance(part, Tokens)
                    else Interval.exact(self._net.value(part))
                )

            return float(enclosure(reward, leaf, elementwise).size[0])

        return bound if (bound := size(MAX_TOKENS)) <= 2 * size(_MIDDLE) else math.inf

    def escape(self, query: Query) -> Proof | None:
        """A proof that the net is not stable, and that no run ends far out."""
        try:
            prover = self._prover(query)
            proof = None if self._regions.timers else prover.proof(Aim.ESCAPE, 1)
            proof = proof or prover.proof(Aim.ESCAPE, 0)
        except Unproved:
            return None
        if proof is None or not (proof.drift.least < -_MIDDLE).any():
            return None
        if any(proof.boxes.firing[t].any() for t in self._regions.unpaced):
            return None
        drift = proof.drift
        if not proof.potential.theta and _growth(drift.activity * (drift.up + drift.down), proof.boxes):
            return None
        regions = self._regions
        moving = (t for t, rule in enumerate(regions.rules) if rule.changes.keys() & regions.axes)
        fixed = (
            t in regions.immediate or (t in regions.timers and timer_law(regions.net, t).fixed)
            for t in moving
        )
        if drift.bent.max() == 0 and all(fixed):  # with no drift and no chance, it may just go round
            return None
        # It does a chance no harm if nothing is left to happen far out, but such a net may well be stable.
        spent = prover.shells[self._spent(query)[prover.shells.cell]]
        return (
            None
            if query.kind != "eventually" and ((spent.high / proof.radius).sum(axis=1) >= 1).any()
            else proof
        )

    def escaped(self, proof: Proof) -> dict[int, float]:
        """For each place that an escape fills, the tokens that take V below its values in the radius."""
        slopes = proof.potential.table[0, 1:]
        return {place: _depth(proof) / -w for place, w in zip(self._first, slopes, strict=False) if w}

    def afterwards(self, query: Query, *, escaping: bool) -> Afterwards:
        """For a chance, or for a long run that meets the boundary only at its start."""
        proof, back = self.escape(query) if escaping else None, None
        if proof and (theta := proof.potential.theta):
            # P(back) <= exp(theta V) here, over its least value within the radius.
            slopes = zip(self._first, proof.potential.table[0, 1:].tolist(), strict=False)
            level = call(
                "+", Number(_depth(proof)), *(call("*", Number(w), Tokens(p, "")) for p, w in slopes)
            )
            back = Apply("exp", (call("*", Number(theta), call("min", level, ZERO)),))
        if query.kind == "eventually":
            return Afterwards(0.0, 1.0, back)
        shells = self._prover(query).shells
        if _growth(self._reward(query, shells), shells) or query.transition is not None:
            inside = float(self._reward(query, shells[self._near(shells)[0]]).max(initial=1))
            return Afterwards(0.0, 2 * inside + self._settling(query, self._powered(query, Aim.RETURN)))
        reward = self._own(query).reward or ONE
        low, high = _hull(shells, reward)
        if proof and back and len(far := set(_hull(proof.boxes, reward))) == 1:
            return Afterwards(far.pop(), high - low, back)
        return Afterwards((low + high) / 2, (high - low) / 2)

    def _check_clocks(self) -> None:
        """Repeating one of a cycle's several fixed delays would shift it for good against another clock."""
        net, sizes = self._net, self._boundary.sizes
        fixed = {t for t in range(len(net.transitions)) if may_have_atoms(net, t)}
        cyclic = {t for t in fixed if sizes.keys().isdisjoint(-changes(net, t))}
        for t in cyclic & self._boundary.sources if len(cyclic) > 2 else ():
            if any(count and place not in sizes for place, count in changes(net, t).items()):
                raise Unproved(f"a boundary would put {quoted(net.written_transitions([t]))} out of step")


def _is_timer(net: FlatNet, t: int) -> bool:
    return bool(net.transitions[t].delay and not exponential_rate(net.transitions[t]))


def _depth(escape: Proof) -> float:
    """V is lower than anywhere in the radius once its terms for the open places are below minus this."""
    table, read = escape.potential.table, np.isfinite(escape.radius)
    return float(np.ptp(table[:, 0]) - (table[0, 1:][read] * escape.radius[read]).min())


def _ratio(reward: Floats, fall: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.where(reward > 0, reward / np.abs(fall), 0.0)


def _hull(boxes: Boxes, expression: Expr) -> tuple[float, float]:
    low, high = boxes[~boxes.vanishing.true].range(expression)
    return float(low.min()), float(high.max())


def _growth(bounds: Floats, boxes: Boxes) -> float:
    """The power of the tokens with which these bounds grow, less a little."""
    tokens = boxes.high.max(axis=1)
    middle = bounds[tokens < _MIDDLE].max(initial=0)
    if not bounds.max(initial=0) < math.inf:
        return 2.0 * _HIGHEST_POWER
    if not middle or tokens.max() < _MIDDLE:
        return 0.0
    return max(math.log(bounds.max() / middle, tokens.max() / tokens[tokens < _MIDDLE].max()) - 0.1, 0.0)


def _holding(corners: Floats) -> Floats:
    """Sizes with all these markings well within the boundary."""
    return (corners * (np.count_nonzero(corners, axis=1)[:, None] + 0.5)).max(axis=0, initial=0)


def _rest(law: Law, order: int, oldest: float) -> float:
    """The time R that a timer has left, at the worst age: (E R^n / E R)^(1 / (n - 1)), for n = `order`.

    E R^n is the integral of n r^(n-1) P(delay > age + r), and is summed from above on a geometric grid.
    """
    ages = np.r_[0.0, min(oldest, law.high) * 2.0 ** np.arange(-8.0, 0.1)]
    left = np.r_[0.0, law.excess(0.0) * 2 ** np.arange(-10, 60, 0.25)]
    survival = law.survival((ages[:, None] + left[:-1]).ravel()).reshape(len(ages), -1)
    high, mean = survival @ np.diff(left**order), survival @ np.diff(left)
    return float((high[mean > 0] / mean[mean > 0]).max(initial=0) ** (1 / (order - 1)))

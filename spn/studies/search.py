"""Searching for the least score among real and listed values, under constraints and with few solves.

1. The whole range is scanned at a loose tolerance: on a grid for one real parameter and on Sobol points for
   several, with each combination of the listed values if there are not too many.
2. The dips of the scan are tried as rivals. With one real parameter, each solve goes to the dip that could
   still be deepest if it were convex. Where the net shows that the score may jump, as where one more test
   fits into a year, the low sides of the jumps near the best point are tried first. With several real
   parameters, COBYQA descends roughly from the best few.
3. The best point is refined at the full tolerance: by Brent's methods for a minimum and for the edge of the
   constraints, or by COBYQA. Where the net refuses points or the score jumps, Nelder-Mead follows.
4. The neighbouring listed values get the same chance, and each parameter is moved alone across its range.
   That shows how flat the optimum is. If it finds a better point, the search goes back to 3.

SciPy's optimizers only propose points. The answer is the best of all that were solved, so a method that goes
astray costs solves and nothing else. Nothing here is random, so a search that is repeated asks for the same
points, and a journal can answer.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import combinations, product
from typing import NamedTuple, Protocol

import numpy as np
from scipy import optimize, special

from spn.support.arrays import Floats

Row = tuple[float, ...]

UNTRIED, ROUGH, MEDIUM, FINE = range(-1, 3)
"""How tightly a point has been solved."""
FEASIBLE, INFEASIBLE, RULED_OUT, REFUSED = range(4)
"""The standing of a point. One is ruled out by a constraint on the parameters alone, which needs no solve."""

FLAT = 0.01

_LINE_SCAN, _SCAN_PER_RANGE, _LARGEST_SCAN, _DENSEST = 19, 16, 2048, 16384
_LINE_SOLVES = 15  # with the scan, the net's own point, four for flatness and the last solve, they make 40
_RIVAL_SOLVES, _JUMP_SOLVES = 6, 9  # of those
_STARTS, _NEIGHBOURS, _ROUNDS, _SLICE, _LONGEST_SLICE = 3, 8, 12, 9, 41
_FINEST, _JUMP, _CLOSE = 1e-7, 2e-6, 1e-4  # as shares of a range
_NEGLIGIBLE = 1e-7  # as a share of the score
_FAR = 40.0  # a scaled margin


@dataclass(frozen=True)
class Range:
    """Real values, laid along [0, 1]. Above 0 they are spread half by difference and half by ratio."""

    low: float
    high: float

    def position(self, x: float) -> float:
        linear = (x - self.low) / (self.high - self.low)
        return (
            (linear + math.log(x / self.low) / math.log(self.high / self.low)) / 2 if self.low > 0 else linear
        )

    def value(self, position: float, blur: float = _FINEST) -> float:
        """Rounded within `blur`, as short decimals read well and keep a timer lattice coarse."""
        if not blur < position < 1 - blur:
            return self.low if position < 0.5 else self.high
        x, step = self._exact(position), 2 * (self._exact(position) - self._exact(position - blur))
        rounded = round(x, -math.floor(math.log10(step))) + 0.0 if step > 0 else x
        return min(max(rounded, self.low), self.high)

    def _exact(self, position: float) -> float:
        width = self.high - self.low
        if self.low <= 0:
            return self.low + position * width
        span = math.log(self.high / self.low)
        start = span * self.low / width
        return width / span * float(special.wrightomega(2 * position * span + start + math.log(start)))


Axis = Range | tuple[float, ...]
"""A range, or listed values in increasing order."""


class Trial(NamedTuple):
    row: Row
    level: int
    score: float
    """NaN if it was not solved, or the net gave none."""
    error: float
    slack: Floats
    """By how much each constraint is met. One that needs a solve is infinite until it has had one."""
    doubt: Floats
    """The errors of the slack."""
    ruled_out: bool


class Oracle(Protocol):
    def untried(self, row: Row) -> Trial:
        """What is known of a point without a solve."""

    def counts(self, row: Row) -> Hashable:
        """Something that takes no solve, and that changes where the score is likely to jump."""

    def focus(self) -> Iterable[Trial]:
        """Fits the tolerances to how much the trials so far differ, and gives them with their new levels."""

    def solved(self, rows: Sequence[Row], level: int) -> Iterable[Trial]:
        """A trial's level may be above that asked for, if a tighter solve would give no more."""


class _Stop(Exception):
    """Leaves one of SciPy's optimizers."""


def _with(row: Row, columns: Iterable[int], values: Iterable[float]) -> Row:
    changed = dict(zip(columns, values, strict=True))
    return tuple(changed.get(column, x) for column, x in enumerate(row))


class Search:
    def __init__(self, axes: Sequence[Axis], oracle: Oracle, scan: int | None, usual: Row) -> None:
        """`usual` is the net's own point, which is tried if it is in range."""
        self.axes, self._oracle, self._usual = axes, oracle, usual
        self.ranges = {j: axis for j, axis in enumerate(axes) if isinstance(axis, Range)}
        self.lists = {j: axis for j, axis in enumerate(axes) if not isinstance(axis, Range)}
        self.combinations = math.prod(map(len, self.lists.values()))
        self._each = {0: 1, 1: _LINE_SCAN}.get(len(self.ranges), _SCAN_PER_RANGE * len(self.ranges))
        self.scan = scan or min(self.combinations * self._each, _LARGEST_SCAN * (1 if self.ranges else 2))
        self._effort = max(1.0, self.scan / self.combinations / self._each)
        self.trials: dict[Row, Trial] = {}
        self.solves = 0
        self.dips = 0
        """The most that the scan of one real parameter showed."""
        # A constraint that is met with nothing to spare would fail half of the time in a last, fresh solve.
        self.caution = 2.5 if self.ranges else 1.0
        """How many times an error is counted in a constraint."""
        self._refuted: set[Row] = set()
        self._refined: set[Row] = set()
        self._scale: Floats | float = 1.0
        self._limit, self._spacing, self._spread = math.inf, 1.0, 1.0

    # How points compare.

    def margins(self, trial: Trial) -> Floats:
        """The slack on a common scale. Errors count once a point has had the full tolerance."""
        with np.errstate(all="ignore"):
            slack = trial.slack - self.caution * trial.doubt if trial.level == FINE else trial.slack
            return np.clip(np.nan_to_num(np.arcsinh(slack / self._scale), nan=-_FAR), -_FAR, _FAR)

    def _margin(self, trial: Trial) -> float:
        """Negative just where it is not feasible."""
        least = float(self.margins(trial).min(initial=_FAR)) if len(trial.slack) else _FAR
        return -_FAR if self._is_refused(trial) else least

    def _is_refused(self, trial: Trial) -> bool:
        """An infinite score is of no more use than none."""
        return (trial.level > UNTRIED and not trial.score < math.inf) or trial.row in self._refuted

    def rank(self, trial: Trial) -> tuple[int, float, float]:
        """Its standing, how far it is from meeting the constraints, and its score."""
        excess = -float(np.minimum(self.margins(trial), 0.0).sum()) if len(trial.slack) else 0.0
        standing = RULED_OUT if trial.ruled_out else INFEASIBLE if excess else FEASIBLE
        score = math.inf if math.isnan(trial.score) else trial.score
        return REFUSED if self._is_refused(trial) else standing, excess, score

    def _shortfall(self, trial: Trial) -> float:
        """Its rank as one number, where it is not feasible."""
        standing, excess, _ = self.rank(trial)
        return 2 * standing + math.atan(excess)

    def feasible(self, trial: Trial) -> bool:
        return self._margin(trial) >= 0

    def best(self) -> Trial:
        allowed = [t for t in self.trials.values() if not (t.ruled_out or self._is_refused(t))]
        return min(allowed or self.trials.values(), key=self.rank)

    def _beats(self, trial: Trial, other: Trial) -> bool:
        """By enough to be worth more solves."""
        (standing, excess, score), (their_standing, their_excess, theirs) = self.rank(trial), self.rank(other)
        if standing != their_standing or standing != FEASIBLE:
            return (standing, 1.001 * excess) < (their_standing, their_excess)
        return score < theirs - (10 * self._negligible(score) if self.ranges else 0.0)

    def _negligible(self, score: float) -> float:
        """Scores may have a large part in common, as availabilities do."""
        return _NEGLIGIBLE * min(abs(score), 10 * self._spread)

    def may_beat(self, trial: Trial, best: Trial) -> bool:
        """Whether its errors leave open that it is feasible and the better."""
        if trial.ruled_out or self._is_refused(trial):
            return False
        if trial.score - trial.error >= best.score + best.error and self.feasible(best):
            return False
        return bool((trial.slack >= -trial.doubt).all())

    # Solving.

    def _solved(self, rows: Sequence[Row], level: int, *, anyway: bool = False) -> list[Trial]:
        """A point that is ruled out is only solved `anyway`."""
        known = {row: self.trials.get(row) or self._oracle.untried(row) for row in rows}
        self.trials.update((row, trial) for row, trial in known.items() if trial.ruled_out)
        if due := [t.row for t in known.values() if t.level < level and (anyway or not t.ruled_out)]:
            if self.solves >= self._limit:
                raise _Stop
            for trial in self._oracle.solved(due, level):
                self.trials[trial.row] = trial
                self.solves += 1
        return [self.trials.get(row, known[row]) for row in rows]

    def _one(self, row: Row, level: int, *, anyway: bool = False) -> Trial:
        return self._solved([row], level, anyway=anyway)[0]

    @contextmanager
    def _spending(self, solves: float) -> Iterator[None]:
        outer, self._limit = self._limit, min(self._limit, self.solves + solves)
        try:
            with suppress(_Stop), np.errstate(all="ignore"):
                yield
        finally:
            self._limit = outer

    def _position(self, trial: Trial) -> Floats:
        return np.array([axis.position(trial.row[j]) for j, axis in self.ranges.items()])

    def _moved(self, row: Row, position: Iterable[float], blur: float = _FINEST) -> Row:
        pairs = zip(self.ranges.values(), position, strict=True)
        return _with(row, self.ranges, (axis.value(float(u), blur) for axis, u in pairs))

    def _listed(self, row: Row) -> Row:
        return tuple(row[j] for j in self.lists)

    def _kin(self, row: Row) -> list[Trial]:
        """The trials with the same listed values."""
        listed = self._listed(row)
        return [trial for trial in self.trials.values() if self._listed(trial.row) == listed]

    def line(self, row: Row, j: int) -> list[Trial]:
        """The trials that differ from it in one parameter at most, in the order of that."""
        rest = row[:j], row[j + 1 :]
        return [self.trials[other] for other in sorted(o for o in self.trials if (o[:j], o[j + 1 :]) == rest)]

    # The steps of the search.

    def run(self) -> Trial:
        self._scan()
        alone = len(self.axes) == len(self.ranges) == 1
        if alone:
            self._limit = self.scan + 1 + _LINE_SOLVES * self._effort
        if len(self.ranges) == 1:
            before = self.solves
            self._try_jumps(self.best())
            self._try_rivals(
                _RIVAL_SOLVES * self._effort * min(self.combinations, _NEIGHBOURS) + before - self.solves
            )
        elif self.ranges:
            for start in self._starts():
                self._descend(start, MEDIUM)
        return self._settled()

    def without(self, refuted: Trial) -> Trial:
        """The next best, with more caution, after a fresh solve has shown that this one is not feasible."""
        self._refuted.add(refuted.row)
        self.caution *= 2 if self.ranges else 1
        return self._settled()

    def _settled(self) -> Trial:
        capped = self._limit < math.inf
        for turn in range(1 if capped else _ROUNDS if self.ranges else self.combinations):
            best = self._sharpened()
            if self._is_refused(best):
                break
            if len(self.ranges) == 1:
                self._refine_line(best, FINE)
                self._try_rivals(_RIVAL_SOLVES * self._effort)
                if self._beats(self.best(), self.trials[best.row]):
                    self._refine_line(self.best(), FINE)
            elif self.ranges:
                self._descend(best, FINE, rough_ground=turn > 0 and self._listed(best.row) in self._refined)
            self._refined.add(self._listed(best.row))
            best = self._tidied(self._sharpened())
            self._limit = math.inf
            self._try_neighbours(best)
            if not self._beats(self.best(), best):
                self._slice(best)
            if not self._beats(self.best(), best):
                return self.trials[best.row]
        return self._sharpened()

    def _scan(self) -> None:
        """Where the constraints on parameters leave little of the ranges, the points are laid closer."""
        rows = self._design(self.scan)
        allowed = [row for row in rows if not self._solved([row], UNTRIED)[0].ruled_out]
        if 2 * len(allowed) < len(rows) and (self.ranges or len(rows) < self.combinations):
            rows = self._design(
                self.scan * min(max(2, _DENSEST // self.scan), len(rows) // max(1, len(allowed)))
            )
            allowed = [row for row in rows if not self._solved([row], UNTRIED)[0].ruled_out]
            kept = np.linspace(0, len(allowed) - 1, min(len(allowed), self.scan)).round().astype(int)
            allowed = [allowed[at] for at in kept]
        inside = (
            axis.low <= x <= axis.high if isinstance(axis, Range) else x in axis
            for axis, x in zip(self.axes, self._usual, strict=True)
        )
        self._solved(allowed[:: max(1, (len(allowed) - 1) // 3)], MEDIUM)
        self.trials.update((trial.row, trial) for trial in self._oracle.focus())
        self._solved(allowed + [self._usual] * all(inside), ROUGH)
        slack = np.abs([trial.slack for trial in self.trials.values()])
        sizes = (column[(column > 0) & (column < np.inf)] for column in slack.T)
        self._scale = np.array([np.quantile(size, 0.25) if len(size) else 1.0 for size in sizes])
        if scores := [trial.score for trial in self.trials.values() if math.isfinite(trial.score)]:
            self._spread = float(np.median(scores) - min(scores)) or float(np.ptp(scores)) or 1.0
        if len(self.ranges) == 1:
            self.dips = max(len(self._dips(line)) for line in self._lines())

    def _design(self, count: int) -> list[Row]:
        each, blank, size = count // self.combinations, (0.0,) * len(self.axes), len(self.ranges)
        if each < min(self._each, 5):
            cube, self._spacing = _sobol(count, len(self.axes)), 0.25
            rows = (
                _with(
                    blank,
                    self.lists,
                    (values[int(u[j] * (len(values) - 1e-6))] for j, values in self.lists.items()),
                )
                for u in cube
            )
            return [self._moved(row, u[[*self.ranges]], 0.01) for row, u in zip(rows, cube, strict=True)]
        cube = _sobol(each, size) if size > 1 else np.linspace(0, 1, each if size else 1)[:, None][:, :size]
        self._spacing = each ** (-1 / max(size, 1))
        reals = [self._moved(blank, u, 0.1 / each) for u in cube]
        return [_with(row, self.lists, values) for values in product(*self.lists.values()) for row in reals]

    def _sharpened(self) -> Trial:
        """The best point, at the full tolerance. Among listed values alone, so is any that may beat it."""
        with self._spending(math.inf):
            while not (best := self.best()).ruled_out:
                rivals = () if self.ranges else (t for t in self.trials.values() if self.may_beat(t, best))
                if not (due := [trial.row for trial in (best, *rivals) if trial.level < FINE]):
                    break
                self._solved(due, FINE)
        return self.best()

    def _tidied(self, best: Trial) -> Trial:
        """With as few digits as cost nothing."""
        with self._spending(3):
            for blur in (1e-2, 1e-3, 1e-4) if len(self.ranges) > 1 and self.feasible(best) else ():
                if not self._beats(
                    best, rounder := self._one(self._moved(best.row, self._position(best), blur), FINE)
                ):
                    return rounder
        return best

    def _try_neighbours(self, best: Trial) -> None:
        """A step in one or two of the listed values, such as a spare more and a crew less."""
        steps = {}
        for j, values in self.lists.items():
            at = values.index(best.row[j])
            steps[j] = [values[k] for k in (at - 1, at + 1) if 0 <= k < len(values)]
        moves = [columns for size in (1, 2) for columns in combinations(steps, size)]
        rows = [_with(best.row, js, values) for js in moves for values in product(*(steps[j] for j in js))]
        self._solved(rows, MEDIUM if self.ranges else ROUGH)
        fresh = [row for row in rows if self._listed(row) not in self._refined] if self.ranges else []
        for start in sorted((min(self._kin(row), key=self.rank) for row in fresh), key=self.rank)[
            :_NEIGHBOURS
        ]:
            self._refined.add(self._listed(start.row))
            if len(self.ranges) == 1:
                self._try_jumps(start)
                self._refine_line(start, MEDIUM)
            else:
                self._descend(start, MEDIUM)

    # One real parameter.

    def _lines(self) -> list[list[Trial]]:
        lines: dict[Row, list[Trial]] = {}
        for row in sorted(self.trials):
            lines.setdefault(self._listed(row), []).append(self.trials[row])
        return list(lines.values())

    def _dips(self, line: list[Trial]) -> list[tuple[Trial, Trial, Trial]]:
        """Feasible points below their neighbours, each between the two. At an end it is its own neighbour."""
        heights = [trial.score if self.feasible(trial) else math.inf for trial in line]
        around = [math.inf, *heights, math.inf]
        return [
            (line[max(at - 1, 0)], trial, line[min(at + 1, len(line) - 1)])
            for at, trial in enumerate(line)
            if around[at] > heights[at] <= around[at + 2]
            and heights[at] + 2 * trial.error < max(around[at], around[at + 2])
        ]

    def _try_jumps(self, start: Trial) -> None:
        """The low sides of a sawtooth's jumps lie on a smooth curve. This walks down it in halving steps."""
        seen: dict[Hashable, list[Row]] = {}

        def jump(origin: float, way: float) -> list[Row]:
            """The two sides, in order, of the first jump on that way. Counts are taken not to come back."""
            inner, outer = (
                self._moved(start.row, [origin], _JUMP),
                self._moved(start.row, [origin + way], _JUMP),
            )
            counts = self._oracle.counts(inner)
            if counts == self._oracle.counts(outer):
                return []
            while abs(way := way / 2) > _JUMP:
                middle = self._moved(start.row, [origin + way], _JUMP)
                if counts == self._oracle.counts(middle):
                    inner, origin = middle, origin + way
                else:
                    outer = middle
            sides = sorted([inner, outer])  # two ways to one jump may end a rounding apart
            return seen.setdefault(tuple(map(self._oracle.counts, sides)), sides)

        at, step, way = float(self._position(start)[0]), self._spacing, 1
        nearest = next(filter(None, (jump(at, reach * step) for reach in (0.25, -0.25, 1, -1, 3, -3))), None)
        if nearest is None:
            return
        with self._spending(_JUMP_SOLVES * self._effort):
            best = min(self._solved(nearest, MEDIUM), key=self.rank)
            side = nearest.index(best.row)
            while step > _CLOSE:
                at = float(self._position(best)[0])
                for towards in (way, -way):
                    found = jump(at + towards * step / 2, towards) or jump(at + towards * _CLOSE, towards)
                    if found and self._beats(trial := self._one(found[side], MEDIUM), best):
                        best, way = trial, towards
                        break
                else:
                    step /= 2

    def _try_rivals(self, solves: float) -> None:
        with self._spending(solves):
            for _ in range(4 * math.ceil(solves)):  # a point that is ruled out costs no solve
                best, dips = self.best(), [dip for line in self._lines() for dip in self._dips(line)]
                hopes = [(*self._hope(*dip), dip[1].row) for dip in dips if dip[1] is not best]
                score, position, blur, row = min(hopes, default=(math.inf, 0.0, 0.0, ()))
                if not score < best.score - self._negligible(best.score):
                    break
                self._one(self._moved(row, [position], blur), MEDIUM)

    def _hope(self, left: Trial, dip: Trial, right: Trial) -> tuple[float, float, float]:
        """The least score that a convex dip could reach, and the position to try next, with its blur."""
        at = float(self._position(dip)[0])
        a, b = (abs(float(self._position(side)[0]) - at) for side in (left, right))
        rise_a, rise_b = (
            side.score - dip.score if self.feasible(side) else math.nan for side in (left, right)
        )
        if max(a, b) < _CLOSE:
            return math.inf, at, 0.0
        if not (a and b and math.isfinite(rise_a + rise_b)):  # it lies against a bound, or an edge
            (rise, near), step = ((rise_a, a), b) if a and math.isfinite(rise_a) else ((rise_b, b), -a)
            drop = rise * abs(step) / near if step and near else rise / 4
            step = step or (b if b else -a)
            return (
                dip.score - (drop if drop == drop else self._spread * abs(step)),
                at + step / 2,
                abs(step) / 20,
            )
        step = (rise_a * b * b - rise_b * a * a) / (2 * (rise_a * b + rise_b * a))  # the parabola's vertex
        if abs(step) < 0.15 * max(a, b):
            step = 0.15 * (b if b > a else -a)
        return dip.score - max(rise_a * b / a, rise_b * a / b) / 2, at + step, abs(step) / 10

    def _refine_line(self, start: Trial, level: int) -> None:
        """From a point to the bottom of its dip, or to the edge of the feasible points that it lies among."""
        (j,) = self.ranges
        with self._spending(_LINE_SOLVES * (2 if self.lists and level == FINE else 1)):
            for _ in range(2 * _LINE_SOLVES):
                line, before = self.line(start.row, j), len(self.trials)
                at = min(range(len(line)), key=lambda k: self.rank(line[k]))
                if line[at].level < level and not line[at].ruled_out:
                    self._one(line[at].row, level)
                    continue
                self._close_in(line[max(at - 1, 0)], line[at], line[min(at + 1, len(line) - 1)], level)
                if len(self.trials) == before:
                    break

    def _close_in(self, left: Trial, best: Trial, right: Trial, level: int) -> None:
        """One step of `_refine_line`. Where it adds no trial, there is no more to gain."""
        a, b, c = (float(self._position(trial)[0]) for trial in (left, best, right))
        close, feasible = _CLOSE * max(b, 0.01), self.feasible(best)
        if self._is_refused(best) or math.isinf(best.score):
            return
        for side, gap in ((left, b - a), (right, c - b)):
            barred = not self.feasible(side) if feasible else side.ruled_out and not best.ruled_out
            if barred and gap > close and not (feasible and side.score > best.score):
                return self._find_edge(best, side, level)
        known = {b: best, a: left, c: right}

        def height(u: float) -> float:
            """Until a feasible point is known, how far a point is from that."""
            if u not in known:
                blur = max(_FINEST, min(abs(u - other) for other in known) / 50)
                known[u] = found = self._one(self._moved(best.row, [u], blur), level)
                better = found.score < best.score if feasible else True
                if better and self.feasible(found) != feasible:
                    raise _Stop
            if not feasible:
                return self._shortfall(known[u])
            return known[u].score if known[u].score >= best.score or self.feasible(known[u]) else math.inf

        ends = [u for u in (a, c) if abs(u - b) > close]
        rises = [height(u) - height(b) for u in ends]
        with suppress(_Stop):
            if len(ends) == 2 and min(rises) > 0:
                if not feasible or max(rises) > self._negligible(best.score):
                    optimize.minimize_scalar(height, (a, b, c), method="brent", options={"xtol": _CLOSE})
            elif 0 in rises:  # two sides of one dip, unless a third point shows a plateau
                if sum(trial.score == best.score for trial in self._kin(best.row)) < 3:
                    height((b + ends[rises.index(0)]) / 2)
            elif len(ends) == 1 and abs(ends[0] - b) > self._spacing / 50:
                height(b + (ends[0] - b) / 100)  # does the score rise from a bound or an edge at once?

    def _find_edge(self, inside: Trial, outside: Trial, level: int) -> None:
        """The last feasible point on the way from one to the other. It gives up where the score rises."""
        start, way = self._position(inside), self._position(outside) - self._position(inside)
        # The edge of a constraint on parameters takes no solve to find.
        cost, known, last = UNTRIED if outside.ruled_out else level, {0.0: inside, 1.0: outside}, inside

        def margin(share: float) -> float:
            nonlocal last
            if share not in known:
                blur = max(_FINEST, min(abs(share - other) for other in known) * np.abs(way).max() / 1000)
                row = self._moved(inside.row, start + share * way, blur)
                known[share] = self._oracle.untried(row) if cost == UNTRIED else self._one(row, level)
                if self.feasible(known[share]):
                    if known[share].score > last.score + last.error:
                        raise _Stop
                    last = known[share]
            return self._margin(known[share] if cost > UNTRIED else self._oracle.untried(known[share].row))

        with suppress(_Stop):
            optimize.brentq(margin, 0.0, 1.0, xtol=2 * _FINEST / np.abs(way).max(), disp=False)
        if cost == UNTRIED:
            beyond = min(share for share, trial in known.items() if trial.ruled_out)
            self._solved([last.row, known[beyond].row], level)

    # Several real parameters.

    def _starts(self) -> list[Trial]:
        """The best points that have no better one near them."""
        starts: list[Trial] = []
        passed: dict[Row, list[Floats]] = {}
        for trial in sorted(self.trials.values(), key=self.rank):
            if len(starts) >= _STARTS * self._effort + bool(self.lists) or self._is_refused(trial):
                break
            others, position = passed.setdefault(self._listed(trial.row), []), self._position(trial)
            if not others or np.linalg.norm(others - position, axis=1).min() > 1.2 * self._spacing:
                starts.append(trial)
            others.append(position)
        return starts

    def _descend(self, start: Trial, level: int, *, rough_ground: bool = False) -> None:
        size, met = len(self.ranges), [start]
        noise = 0.1 * math.sqrt(start.error / self._spread) if start.error < math.inf else 0.0
        first = 0.02 if level == FINE else min(0.25, self._spacing)
        last = min(first / 4, max(noise, 2e-6 if level == FINE else 3e-3))
        origin = start.score if math.isfinite(start.score) else 0.0

        def trial_at(position: Floats) -> Trial:
            met.append(trial := self._one(self._moved(start.row, position), level, anyway=not rough_ground))
            if not (rough_ground or math.isfinite(trial.score)):
                raise _Stop
            return trial

        def height(position: Floats) -> float:
            return (trial_at(position).score - origin) / self._spread

        def barrier(position: Floats) -> float:
            trial = trial_at(position)
            return math.atan(height(position)) if self.feasible(trial) else self._shortfall(trial)

        cube = [(0.0, 1.0)] * size
        limits = optimize.NonlinearConstraint(lambda u: self.margins(trial_at(u)), 0, np.inf)
        if not rough_ground:
            with self._spending(50 * size):
                options = {"initial_tr_radius": first, "final_tr_radius": last, "maxfev": 100 * size}
                bounded = {"bounds": cube, "constraints": [limits] if len(start.slack) else []}
                end = optimize.minimize(
                    height, self._position(start), method="COBYQA", options=options, **bounded
                )
                self._step_inside(trial_at(end.x), level)
            rough_ground = not math.isfinite(met[-1].score)
        # A simplex that has collapsed against an edge stops early, so it is built anew while that helps.
        for _ in range(0 if not rough_ground else 4 if level == FINE else 1):
            corner = min(met, key=self.rank)
            at = self._position(corner)
            simplex = np.vstack([at, at + np.diag(np.where(at < 0.5, 1, -1) * min(0.25, 2.5 * first))])
            with self._spending(80 * size):
                settings = {
                    "initial_simplex": simplex,
                    "xatol": last,
                    "fatol": math.inf,
                    "maxfev": 200 * size,
                }
                optimize.minimize(barrier, at, method="Nelder-Mead", bounds=cube, options=settings)
            if not self._beats(min(met, key=self.rank), corner):
                break

    def _step_inside(self, end: Trial, level: int) -> None:
        """COBYQA may end just outside. The way back is towards the feasible point that makes it cheapest."""
        if (short := -self._margin(end)) > 0:
            inner = [(t, margin) for t in self._kin(end.row) if (margin := self._margin(t)) >= 0]
            if inner:
                inside, _ = min(inner, key=lambda pair: (pair[0].score - end.score) / (short + pair[1]))
                self._find_edge(inside, end, level)

    # How flat the optimum is.

    def allowance(self, best: Trial) -> float:
        """A score that is worse by this much at most counts as near the best.

        It is 1% of the best, but no more than a tenth of the span of the scores, as for an availability.
        """
        scores = [t.score for t in self.trials.values() if math.isfinite(t.score) and not t.ruled_out]
        span = max(scores, default=best.score) - best.score
        return (
            max(FLAT * min(abs(best.score) or span, 10 * span), 2 * best.error)
            if math.isfinite(span)
            else 0.0
        )

    def near_the_best(self, best: Trial, j: int) -> Iterator[tuple[Trial, list[Trial]]]:
        """On each side of it along a parameter: the last trial that is near the best, and those beyond."""
        line, most = self.line(best.row, j), best.score + self.allowance(best)
        at = [trial.row for trial in line].index(best.row)
        for side in (line[at::-1], line[at:]):
            count = next(
                (k for k, t in enumerate(side) if k and not (self.feasible(t) and t.score <= most)), len(side)
            )
            yield side[count - 1], side[count:]

    def _slice(self, best: Trial) -> None:
        rows = []
        for j, values in self.lists.items():
            first = max(0, values.index(best.row[j]) - _LONGEST_SLICE // 2)
            rows += [_with(best.row, [j], [x]) for x in values[first : first + _LONGEST_SLICE]]
        for j, axis in self.ranges.items():
            if len(self.line(best.row, j)) < _SLICE or len(self.ranges) > 1:
                rows += [
                    _with(best.row, [j], [axis.value(u, 0.01)]) for u in np.linspace(0, 1, _SLICE).tolist()
                ]
        self._solved(rows, ROUGH)
        for _ in range(2 if self.feasible(best) and math.isfinite(best.score) else 0):
            sides = [(j, *side) for j in self.ranges for side in self.near_the_best(best, j)]
            aims = [self._towards_the_rim(best, *side) for side in sides if side[-1]]
            self._solved([row for row in aims if row], MEDIUM)

    @np.errstate(all="ignore")
    def _towards_the_rim(self, best: Trial, j: int, inner: Trial, beyond: list[Trial]) -> Row | None:
        """Where the score would just be near the best, if it rises as some power of the distance."""
        axis, allowed, outer = self.ranges[j], self.allowance(best), beyond[0]
        centre = axis.position(best.row[j])
        near, far = (abs(axis.position(trial.row[j]) - centre) for trial in (inner, outer))
        if inner.score - best.score > 0.7 * allowed or far - near < max(0.1 * near, _FINEST):
            return None
        other = inner if near > far / 20 else beyond[:2][-1]
        rises = np.array([outer.score, other.score]) - best.score
        power = np.log(rises[0] / rises[1]) / np.log(
            np.divide(far, abs(axis.position(other.row[j]) - centre))
        )
        aim = far * (0.9 * allowed / rises[0]) ** (1 / np.clip(np.nan_to_num(power, nan=1.0), 1, 2))
        if not self.feasible(outer):
            within, without = np.sinh(self.margins(inner)), np.sinh(self.margins(outer))
            share = (within / (within - without)).min(where=without < 0, initial=1.0)
            aim = np.fmin(aim, near + 0.95 * share * (far - near))
            if aim - near < _CLOSE:
                return None
        aim = float(aim) if near < aim < far else (near + far) / 2
        position = centre + math.copysign(aim, outer.row[j] - best.row[j])
        return _with(best.row, [j], [axis.value(position, max(_FINEST, aim / 50))])


def _sobol(count: int, dimensions: int) -> Floats:
    """The two far corners, the centre and then ever closer points of the unit cube."""
    from scipy.stats import qmc

    points = qmc.Sobol(dimensions, scramble=False).random_base2(count.bit_length())
    return np.vstack([np.ones(dimensions), points])[:count]

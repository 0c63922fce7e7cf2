"""Choosing the parameters of a net: from a request to a search, and from its winner to a checked result."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from spn.language.parser import parse_expression
from spn.net.decimals import add
from spn.net.expressions import OVER_TIME, RESULTS, Apply, Expr
from spn.net.flat import FlatNet, parameters_in
from spn.net.model import Net, Params
from spn.net.text import expression_text, number_text
from spn.render.digits import with_error
from spn.render.origin import reported
from spn.solvers.times import Times
from spn.solvers.tolerance import Tolerance
from spn.solving.front import METHODS, Measures, method_for
from spn.solving.result import Result
from spn.studies.dispatch import FAILED, OK, TOLERANCE, UNSOLVED, Batch, Job, Workers, job_for, seed_note
from spn.studies.journal import Journal, identity
from spn.studies.optimum import Constraint, Optimum, Slice
from spn.studies.points import MAX_POINTS, Points, Vary, listed_values
from spn.studies.roles import COUNT, counts_in, why_not_real
from spn.studies.search import FINE, FLAT, ROUGH, UNTRIED, Axis, Range, Row, Search, Trial
from spn.studies.sweep_result import Sweep, Tally, only_points, problem_lines
from spn.studies.sweeping import Interrupted, NoResult, check_points, seed_for, warn_of_problems
from spn.support import progress
from spn.support.errors import LimitError, SpnError, ToleranceError
from spn.support.files import PathLike
from spn.support.limits import Limits
from spn.support.numeric import as_number

MAX_CHOSEN = 20

_LOOSER = (100.0, 10.0)  # at the levels of the search before the last
_LOOSEST, _AIM, _CLOSEST_FOCUS = 1e-3, 3e-5, 1e-3
_PATIENCE = 1.0
_LAST_SOLVES = 4
_MANY_DIPS = 4
_BINDING = 1e-3
_POINT = ""  # in a journal, this "measure" has a solve's parameters as values and its level as errors
_DEFINITION = re.compile(r"\s*([^=<>!(]+?)\s*=(?!=)")


@reported("Optimization")
def optimize(
    net: Net,
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    over: Mapping[str, Sequence[float]] | None = None,
    vary: Vary | None = None,
    subject_to: str | Iterable[str] | None = None,
    times: Times = None,
    scan: int | None = None,
    params: Params | None = None,
    measures: Measures = None,
    method: str = "auto",
    tol: float | None = None,
    rtol: float | None = None,
    runs: int | None = None,
    seed: int | None = None,
    limits: Limits | None = None,
    executor: Executor | None = None,
    journal: PathLike | None = None,
) -> Optimum:
    """The best values found for some parameters, with the measures there and how flat the optimum is.

    `minimize` or `maximize` is a measure, or an expression of measures and parameters. `over` gives real
    ranges, as in `{"T": (50, 3000)}`, and `vary` lists of values, as in `{"n": range(1, 9)}`. `subject_to`
    holds constraints such as `"short <= 1e-4"`, which are met with the measures' errors counted. A measure
    over time needs one time in `times`. `scan` is the number of points in the first look over the ranges.
    The other options are those of `spn.sweep`, and the tolerance is that of the last solves.

    Raises `ToleranceError` if nothing is feasible or the last solve misses its tolerance. Its `result` is the
    nearest or the best point. After Ctrl-C the KeyboardInterrupt has the best point so far as its `result`.

    >>> net = spn.parse("param r = 1\\nplace down = 1\\nexp mend: down -> none rate r")
    >>> best = spn.optimize(net, minimize="cost = r + 9 * time_to(not down)", over={"r": (0.5, 10)})
    >>> round(best.params["r"], 2), round(best["cost"], 4)
    (3.0, 6.0)
    """
    options = {"tol": tol, "runs": runs, "seed": seed, "limits": limits}
    job = job_for(net, times, params, measures=measures, method=method, rtol=rtol, **options)
    if len(job.options["times"]) > 1:
        raise SpnError("an optimum is for one time; give just one with --at (in Python, times=)")
    if not (scan is None or (isinstance(scan, Integral) and 3 <= scan <= MAX_POINTS)):
        raise SpnError(f"the scan takes a whole number of points from 3 to {MAX_POINTS:,}, not {scan!r}")
    axes = _axes(over, vary)
    goal = _Goal(replace(job, names=tuple(axes)), minimize, maximize, subject_to)
    flat = goal.checked(axes)
    notes = list(_make_counts_whole(axes, flat, goal.job))
    used = seed_for(job, journal) if method == "simulate" else job.options["seed"]
    notes += [seed_note(used)] if method == "simulate" and seed is None else []
    # Solves are kept by their parameters, so a journal also serves a search with other ranges or limits.
    kept = None if journal is None else Journal(journal, identity(goal.job, np.empty(0)), used)
    with Workers(goal.job, executor, _PATIENCE) as workers:
        oracle = _Oracle(goal, goal.job.with_options(seed=used), flat, workers, kept)
        usual = tuple(job.params.get(name, net.params.get(name, math.nan)) for name in axes)
        study = _Study(oracle, Search(list(axes.values()), oracle, scan and int(scan), usual), notes)
        try:
            result, missed = study.run()
        except KeyboardInterrupt:
            raise Interrupted(study.so_far(), f"{len(oracle.batches):,} points") from None
    if UNSOLVED in result.tried.status:
        warn_of_problems(result.tried)
    if not result.feasible:
        raise ToleranceError(_nearest(result), result)
    if missed:
        raise ToleranceError(f"at the best point, {missed}", result)
    return result


def _axes(over: Any, vary: Any) -> dict[str, Axis]:
    if not (isinstance(over, Mapping | None) and isinstance(vary, Mapping | None)):
        raise SpnError(
            "over and vary map names to values, as in over={'T': (50, 3000)}, vary={'n': [1, 2, 3]}"
        )
    axes: dict[str, Axis] = {}
    for name, ends in (over or {}).items():
        pair = list(ends) if isinstance(ends, Iterable) and not isinstance(ends, str | range) else []
        if len(pair) != 2:
            raise SpnError(
                f"the range of `{name}` must be a pair such as (50, 3000); for a list of values use vary="
            )
        low, high = (as_number(end, f"an end of the range of `{name}`") for end in pair)
        if not (low <= high and high - low < math.inf):
            raise SpnError(f"the range of `{name}` needs finite ends, the lower first, not {low:g}..{high:g}")
        axes[str(name)] = Range(low, high) if low < high else (low,)
    for name, values in (vary or {}).items():
        if str(name) in axes:
            raise SpnError(f"`{name}` has both a range and a list of values; keep one of them")
        axes[str(name)] = tuple(np.unique(listed_values(str(name), values)).tolist())
    if not axes:
        raise SpnError("there is nothing to choose; give --over NAME=LOW..HIGH or --vary NAME=START:STOP")
    if len(axes) > MAX_CHOSEN:
        raise LimitError(
            f"an optimization chooses {MAX_CHOSEN} parameters at most; rank them with `spn sensitivity`"
        )
    return axes


def _make_counts_whole(axes: dict[str, Axis], flat: FlatNet, job: Job) -> Iterator[str]:
    """Gives a note for each range that it turns into a list."""
    reasons = why_not_real(flat, {*job.params, *axes})
    for name, axis in axes.items():
        if isinstance(axis, Range) and reasons.get(name) == COUNT:
            values = listed_values(name, range(math.ceil(axis.low), math.floor(axis.high) + 1))
            axes[name] = tuple(values.tolist())
            yield f"`{name}` is {COUNT}, so only the whole numbers in its range were tried"


# The objective and the sides of the constraints become measures of the net.


class _Limit(NamedTuple):
    text: str
    op: str
    left: str
    right: str

    def slack(self, left: float, right: float) -> float:
        """Negative just where it does not hold."""
        gap = 0.0 if left == right else add(right, -left) if self.op[0] == "<" else add(left, -right)
        if self.op in ("==", "!="):
            return -abs(gap) if self.op == "==" else 1.0 if gap else -1.0
        return -1e-12 * (abs(left) or 1.0) if gap == 0 and self.op in "<>" else gap


class _Goal:
    def __init__(self, job: Job, minimize: Any, maximize: Any, subject_to: Any) -> None:
        written = maximize if minimize is None else minimize
        if (minimize is None) == (maximize is None) or not (isinstance(written, str) and written.strip()):
            raise SpnError("name one measure, with either --minimize or --maximize")
        self.sign, self._net = -1.0 if minimize is None else 1.0, job.net
        asked = job.options["measures"] or []
        if isinstance(asked, Mapping):
            asked = [f"{name} = {expression}" for name, expression in asked.items()]
        self.asked: list[str] = [asked] if isinstance(asked, str) else asked
        self._texts = {"".join(text.partition("=")[0].split()): text for text in self.asked if "=" in text}
        if definition := _DEFINITION.match(written):
            self.objective = "".join(definition[1].split())
            self._texts[self.objective] = written
        else:
            self.objective = self._measure(parse_expression(written, "<objective>"), "objective")
        self.shown, self.limits = list(self._texts), list[_Limit]()
        texts = (
            [subject_to]
            if isinstance(subject_to, str) or not isinstance(subject_to, Iterable | None)
            else subject_to
        )
        for text in texts or ():
            for op, left, right in _comparisons(text):
                number, whole = len(self.limits) + 1, expression_text(Apply(op, (left, right)))
                sides = (
                    self._measure(left, f"left_side[{number}]"),
                    self._measure(right, f"right_side[{number}]"),
                )
                self.limits.append(_Limit(whole, op, *sides))
        self.hidden = {name for name, text in self._texts.items() if "=" in text and name not in self.shown}
        self.job = job.with_options(measures=list(self._texts.values()))

    def _measure(self, expression: Expr, name: str) -> str:
        """The name under which it is solved: its own if it is a measure."""
        text = expression_text(expression)
        if (own := "".join(text.split())) in self._texts or own in self._net.measures:
            self._texts.setdefault(own, own)
            return own
        while name in self._texts or name in self._net.measures:
            name = f"the_{name}"
        self._texts[name] = f"{name} = {text}"
        return name

    def checked(self, axes: Mapping[str, Axis]) -> FlatNet:
        """Refuses what would be wrong at every point. Gives the net at some point."""
        columns = [(a.low, a.value(0.5, 0.1), a.high) if isinstance(a, Range) else a for a in axes.values()]
        rows = [[values[len(values) * share // 8] for values in columns] for share in (4, 7, 0, 2, 6)]
        check_points(self.job, np.array(rows), "chosen")
        request = self.job.request()
        for row in rows:
            with suppress(SpnError):
                flat, wanting = request.flattened(self.job.params_at(row))
                break
        else:
            flat, wanting = request.flattened(self.job.params)
        sides = (side for limit in self.limits for side in (limit.left, limit.right))
        if wanting and any(
            flat.structure.measures[name].reads & OVER_TIME for name in (self.objective, *sides)
        ):
            raise SpnError(
                "a measure over time needs one time to be taken at; give it with --at (in Python, times=)"
            )
        real = {name for name, axis in axes.items() if isinstance(axis, Range)}
        for limit in (limit for limit in self.limits if limit.op in ("==", "!=")):
            for side in flat.measures[limit.left], flat.measures[limit.right]:
                if side.reads & RESULTS or parameters_in(side) & real:
                    raise SpnError(
                        f"`{limit.text}` can hardly hold exactly for a measure or a real parameter;"
                        " write <= or >=, or let the net work out one parameter from the others"
                    )
        return flat


def _comparisons(text: Any) -> Iterator[tuple[str, Expr, Expr]]:
    waiting = [parse_expression(text, "<constraint>")] if isinstance(text, str) else [text]
    while waiting:
        part = waiting.pop()
        if isinstance(part, Apply) and part.op == "and":
            waiting += part.args[::-1]
        elif isinstance(part, Apply) and part.op in ("<=", ">=", "<", ">", "==", "!="):
            yield part.op, part.args[0], part.args[1]
        else:
            raise SpnError(
                f"a constraint is text that compares two things, as in 'cost <= 100', not {text!r}"
            )


class _Oracle:
    """Solves the points that the search asks for, unless the journal has them."""

    def __init__(
        self, goal: _Goal, job: Job, flat: FlatNet, workers: Workers, journal: Journal | None
    ) -> None:
        self.goal, self.job, self._workers, self.journal = goal, job, workers, journal
        self._request, options = job.request(), job.options
        usual = METHODS[method_for(flat, options["method"])]
        self._asked = Tolerance.asked(options["tol"], options["rtol"], usual)
        self._aim_at(_AIM)
        self.batches: dict[Row, Batch] = {}
        """The tightest solve of each point."""
        self.trials: dict[Row, Trial] = {}
        self.resumed, self._kept = 0, dict[tuple[Row, int], Batch]()
        for batch in journal.batches() if journal else ():
            _, rows, levels = batch.measures[-1]
            for at, one in enumerate(_singly(batch._replace(measures=batch.measures[:-1]))):
                self._kept[tuple(rows[at].tolist()), int(levels[at])] = one

    def _aim_at(self, aim: float) -> None:
        """A job for each level. A simulation has one for all, so that its points share their runs."""
        asked, self.jobs = self._asked, []
        # A tolerance that the user gave may be loose for a reason, so the aim then stays that of the scan.
        self._tolerance = replace(asked, aim=aim if asked.aim else _LOOSER[0] * aim)
        for factor in _LOOSER:
            given = {"tol": asked.tol, "rtol": asked.rtol}
            looser = {name: max(x, min(factor * x, _LOOSEST)) or None for name, x in given.items()}
            self.jobs.append(self.job.with_options(**looser, aim=max(factor * aim, self._tolerance.aim)))
        self.jobs.append(self.job.with_options(aim=self._tolerance.aim))
        if self.job.options["method"] == "simulate":
            self.jobs = [self.job] * len(self.jobs)

    def focus(self) -> list[Trial]:
        """A measure that varies little for its size, as an availability does, needs more digits."""
        tried, shares = self.tried(), [1.0]
        for name, values in tried.items():
            finite = values[np.isfinite(values)]
            if len(finite) > 1 and finite.any() and (tried.error[name] > 0).any():
                shares.append(10 * float(np.ptp(finite) / np.abs(finite).max()))
        self._aim_at(_AIM * max(min(shares), _CLOSEST_FOCUS))
        for row, batch in list(self.batches.items()):
            self._take(row, ROUGH, batch)
        return list(self.trials.values())

    def untried(self, row: Row) -> Trial:
        slack = np.full(len(self.goal.limits), np.inf)
        with suppress(SpnError):  # a solve will tell why
            flat = self._request.flattened(self.job.params_at(row))[0] if len(slack) else None
            for at, limit in enumerate(self.goal.limits):
                assert flat is not None
                left, right = flat.measures[limit.left], flat.measures[limit.right]
                if not (left.reads | right.reads) & RESULTS:
                    slack[at] = limit.slack(flat.value(left), flat.value(right))
        return Trial(row, UNTRIED, math.nan, math.nan, slack, np.zeros(len(slack)), not (slack >= 0).all())

    def counts(self, row: Row) -> tuple[float, ...]:
        try:
            return counts_in(
                self._request.flattened(self.job.params_at(row))[0], self._request.times.tolist()
            )
        except SpnError:
            return ()

    def solved(self, rows: Sequence[Row], level: int) -> list[Trial]:
        table = np.array(rows)

        def keep(batches: list[Batch]) -> None:
            for batch in batches:
                for one in _singly(batch):
                    self._take(rows[one.indices[0]], level, one)
            if self.journal is not None:
                points = ((_POINT, table[b.indices], np.full(len(b.indices), level)) for b in batches)
                self.journal.append(
                    [b._replace(measures=[*b.measures, p]) for b, p in zip(batches, points, strict=True)]
                )
            progress.report("searching", len(self.batches))

        for row in rows:
            if (row, level) in self._kept:
                self.resumed += row not in self.batches
                self._take(row, level, self._kept[row, level])
        self._workers.change_to(self.jobs[level])
        self._workers.solve(
            table, [at for at, row in enumerate(rows) if (row, level) not in self._kept], keep
        )
        return [self.trials[row] for row in rows]

    def _take(self, row: Row, level: int, batch: Batch) -> None:
        known, found = self.untried(row), _numbers(batch)
        self.batches[row] = batch
        if not found:
            self.trials[row] = known._replace(level=FINE)
            return
        values, errors = np.array(list(found.values())).T
        sharp = (
            batch.status != OK
            or self.jobs[level] is self.jobs[FINE]
            or (errors <= self._tolerance.desired(values)).all()
        )
        value, error = found[self.goal.objective]
        # A value that missed its tolerance competes with the worst that its error allows.
        score = self.goal.sign * value + (error if batch.status == TOLERANCE and error == error else 0.0)
        limits = self.goal.limits
        slack = np.array([limit.slack(found[limit.left][0], found[limit.right][0]) for limit in limits])
        doubt = np.array([found[limit.left][1] + found[limit.right][1] for limit in limits])
        self.trials[row] = Trial(row, FINE if sharp else level, score, error, slack, doubt, known.ruled_out)

    def tried(self) -> Sweep:
        tally = Tally(
            self.job,
            Points(self.job.names, np.array(list(self.batches)).reshape(-1, len(self.job.names)), None, {}),
        )
        for at, batch in enumerate(self.batches.values()):
            tally.add(batch._replace(indices=[at]))
        return tally.result()


def _singly(batch: Batch) -> Iterator[Batch]:
    for at, index in enumerate(batch.indices):
        measures = [(name, value[at : at + 1], error[at : at + 1]) for name, value, error in batch.measures]
        yield batch._replace(indices=[index], markings=batch.markings[at : at + 1], measures=measures)


def _numbers(batch: Batch) -> dict[str, tuple[float, float]]:
    return {name: (value.item(), error.item()) for name, value, error in batch.measures}


class _Study:
    def __init__(self, oracle: _Oracle, search: Search, notes: list[str]) -> None:
        self._oracle, self._goal, self._search, self._notes = oracle, oracle.goal, search, notes
        self._last_solves = 0

    def run(self) -> tuple[Optimum, str]:
        """With the message of a missed tolerance, if any. The last solve has the last word on feasibility."""
        search, winner = self._search, self._search.run()
        if winner.level > UNTRIED and math.isnan(winner.score):
            tried = self._oracle.tried()
            causes = problem_lines(tried, 1)[:1] or [f"`{self._goal.objective}` is undefined"]
            raise NoResult(f"none of the {len(tried.status):,} points tried has a value; {causes[0]}")
        solved, missed = self._last_solve(winner)
        while self._last_solves < _LAST_SOLVES and search.feasible(winner):
            if all(constraint.met for constraint in self._constraints(solved)):
                break
            if search.feasible(second := search.without(winner)):
                winner, (solved, missed) = second, self._last_solve(second)
        return self._result(winner, solved), missed

    def _last_solve(self, winner: Trial) -> tuple[Result, str]:
        """Of all the measures, with a second opinion, and on random numbers that the search has not seen."""
        self._last_solves += 1
        job = self._oracle.jobs[FINE]
        seed, params = ((job.options["seed"] or 0) + self._last_solves) % 2**63, job.params_at(winner.row)

        def solve(measures: list[str]) -> tuple[Result, str]:
            try:
                return job.request(measures=measures, seed=seed).solve(params), ""
            except ToleranceError as error:
                return error.result, error.message

        own, needed = job.request(measures=None).flattened(params)[0], job.options["measures"]
        others = self._goal.asked or (list(own.measures) if own.structure.declares_measures else [])
        try:
            return solve(list(dict.fromkeys([*others, *needed])))
        except SpnError as error:
            self._notes.append(f"the other measures are left out, as {error.message}")
        return solve(needed)

    def so_far(self) -> Optimum | None:
        oracle, search = self._oracle, self._search
        search.trials.update(oracle.trials)
        solved = [trial for trial in oracle.trials.values() if not math.isnan(trial.score)]
        if not solved:
            return None
        best, tried = min(solved, key=search.rank), oracle.tried()
        at = list(oracle.batches).index(best.row)
        value, error = (
            {name: x[at] if x.ndim == 2 else float(x[at]) for name, x in part.items()}
            for part in (tried.value, tried.error)
        )
        self._notes.append("the search was cut short, so this is only the best point so far")
        return self._result(
            best, Result(method=tried.method, markings=None, times=tried.times, value=value, error=error)
        )

    def _constraints(self, solved: Result) -> Iterator[Constraint]:
        for limit in self._goal.limits:
            left, left_error, right, right_error = (
                float(np.ravel(part[side])[0])
                for side in (limit.left, limit.right)
                for part in (solved.value, solved.error)
            )
            met = limit.slack(left, right) >= left_error + right_error
            yield Constraint(limit.text, left, left_error, right, right_error, met, binding=False)

    def _binding(self, best: Trial) -> list[bool]:
        """A constraint binds if it is only just met, or keeps a listed value from a better neighbour."""
        search = self._search
        binds = (search.margins(best) < _BINDING) & bool(search.ranges)
        for j in search.lists:
            line = search.line(best.row, j)
            at = [trial.row for trial in line].index(best.row)
            for other in line[max(at - 1, 0) : at + 2]:
                binds |= (search.margins(other) < 0) & (other.ruled_out or other.score < best.score)
        return binds.tolist()

    def _result(self, best: Trial, solved: Result) -> Optimum:
        search, goal, tried = self._search, self._goal, self._oracle.tried()
        binding = zip(self._constraints(solved), self._binding(best), strict=True)
        constraints = tuple(each._replace(binding=each.met and binds) for each, binds in binding)
        feasible = all(constraint.met for constraint in constraints)
        params, searched, on_bound, flat, slices = {}, {}, {}, {}, {}
        for j, (name, axis, x) in enumerate(zip(goal.job.names, search.axes, best.row, strict=True)):
            params[name] = x if isinstance(axis, Range) or not x.is_integer() else int(x)
            searched[name] = low, high = (
                (axis.low, axis.high) if isinstance(axis, Range) else (axis[0], axis[-1])
            )
            below, above = (inner.row[j] for inner, _ in search.near_the_best(best, j))
            flat[name] = below, above
            if low < high:
                slices[name] = self._slice(best, j)
            if low < high and x in (low, high):
                on_bound[name] = "lower" if x == low else "upper"
        shown = [name for name in solved if name not in goal.hidden]
        value, error = ({name: part[name] for name in shown} for part in (solved.value, solved.error))
        settled = sum(t.ruled_out or t.level > UNTRIED for t in search.trials.values())
        notes = [*solved.notes, *self._notes, *self._remarks(best, tried, feasible=feasible)]
        return Optimum(
            objective=goal.objective,
            maximized=goal.sign < 0,
            params=params,
            base=replace(solved, value=value, error=error),
            feasible=feasible,
            constraints=constraints,
            searched=searched,
            on_bound=on_bound,
            flat=flat if feasible else {},
            flat_margin=search.allowance(best),
            exhaustive=not (search.ranges or tried.problems) and settled == search.combinations,
            solves=max(search.solves, len(tried.status)) + self._last_solves,
            tried=tried,
            seed=tried.seed,
            notes=tuple(dict.fromkeys(notes)),
            _slices=slices,
        )

    def _slice(self, best: Trial, j: int) -> Slice:
        search, batches, objective = self._search, self._oracle.batches, self._goal.objective
        line = [trial for trial in search.line(best.row, j) if trial.row in batches]
        ruled_out = [trial.row[j] for trial in search.line(best.row, j) if trial.row not in batches]
        found = [_numbers(batches[trial.row]).get(objective, (math.nan, math.nan)) for trial in line]
        x, feasible = (
            np.array([trial.row[j] for trial in line]),
            np.array([search.feasible(t) for t in line], bool),
        )
        value, error = np.array(found).reshape(-1, 2).T
        return Slice(x, value, error, feasible, np.array(ruled_out), real=j in search.ranges)

    def _remarks(self, best: Trial, tried: Sweep, *, feasible: bool) -> Iterator[str]:
        search, oracle, name = self._search, self._oracle, f"`{self._goal.objective}`"
        if lost := [at for at, status in enumerate(tried.status) if status in (FAILED, UNSOLVED)]:
            first = problem_lines(only_points(tried, lost), 1)[0]
            yield f"there is no result at {len(lost):,} of the {len(tried.status):,} points tried, as {first}"
        if rough := tried.status.count(TOLERANCE):
            yield f"{rough:,} of the points tried missed their tolerance, and count as the worst they may be"
        if undefined := sum(not t.score < math.inf for t in oracle.trials.values()) - len(lost):
            yield f"{name} has no finite value at {undefined:,} of the points tried, which are passed over"
        if search.dips >= _MANY_DIPS:
            yield f"the scan met {search.dips} dips and may have missed more; try --scan {5 * search.scan}"
        scores = [t.score for t in oracle.trials.values() if search.feasible(t)]
        if feasible and len(scores) > 1 and math.isfinite(best.score):
            if max(scores) - best.score <= 2 * best.error:
                yield f"{name} is the same at all feasible points tried, within its error"
            elif (share := (max(scores) - best.score) / (abs(best.score) or math.nan)) < FLAT:
                yield f"{name} differs by only {100 * share:.2g}% among the feasible points tried"
        rivals = (t for t in oracle.trials.values() if t.row != best.row and search.may_beat(t, best))
        if not search.ranges and (doubtful := [t for t in rivals if not search.feasible(t)]):
            where = _point_text(oracle.job.params_at(min(doubtful, key=lambda t: t.score).row))
            remedy = "more --runs" if tried.seed is not None else "a smaller --rtol"
            yield f"{where} may do better, but the errors leave open whether it is feasible; try {remedy}"
        if tried.seed is not None and self._last_solves:
            yield "all points of the search had the same random numbers, and the measures shown fresh ones"
        if oracle.resumed and oracle.journal:
            yield f"{oracle.resumed:,} of the points came from the journal"
            yield from oracle.journal.notes


def _point_text(params: Mapping[str, float]) -> str:
    return ", ".join(f"{name}={number_text(float(x))}" for name, x in params.items())


def _nearest(result: Optimum) -> str:
    def side(value: float, error: float) -> str:
        return " ± ".join(with_error(value, error)) if error else f"{value:.10g}"

    broken = [
        f"`{c.text}` has {side(c.left, c.left_error)} against {side(c.right, c.right_error)}"
        for c in result.constraints
        if not c.met
    ]
    return (
        f"no point was found that meets the constraints; the nearest is {_point_text(result.params)}, where"
        f" {' and '.join(broken)}; widen the ranges, or ease the constraints"
    )

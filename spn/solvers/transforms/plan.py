"""Sending each query to the least net that answers it, and putting the measures together again."""

from __future__ import annotations

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from spn.net.expressions import Expr, Query
from spn.solvers.arithmetic import errors_wanted, excess, measures_from, within
from spn.solvers.contract import Estimate
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.dependence import Nodes, by_largest_cone
from spn.solvers.transforms.independent import Inseparable, Joint, joint_for
from spn.solvers.transforms.linearity import by_terms
from spn.solvers.transforms.parts import Parts, Solver, term_name
from spn.solvers.transforms.subnets import net_with
from spn.support.arrays import Floats
from spn.support.errors import LimitError
from spn.support.explanation import explained

_TIGHTENINGS = 3
_LEAST_SHARE = 1 / 16  # of the effort, for one of many parts
# The markings and timers up to which a query that its parts did not answer well gets a try on all together.
_MOST_TOGETHER, _MOST_TIMERS = 100_000, 12


@dataclass(eq=False)
class _Job:
    """What is asked of one part: whole measures, and terms of measures that span several parts."""

    nodes: Nodes
    asked: dict[str, Expr] = field(default_factory=dict)
    scale: float = 1.0
    """Of the tolerance."""
    found: dict[str, Estimate] = field(default_factory=dict)
    advice: str = ""
    notes: list[str] = field(default_factory=list)


@dataclass(eq=False)
class _Apart:
    """A query that is answered from independent parts."""

    joint: Joint
    found: Estimate
    notes: list[str]
    scale: float = 1.0


class Plan:
    def __init__(self, parts: Parts, again: Solver) -> None:
        """`again` reduces and solves a part."""
        self._parts, self._problem, net = parts, parts.problem, parts.net
        rewritten = {name: by_terms(measure, parts) for name, measure in net.measures.items()}
        self._net = net_with(net, replace(net.structure, measures=rewritten))
        by_measure = self._net.structure.queries_by_measure
        self._names = {id(query): name for name in reversed(rewritten) for query in by_measure[name]}
        self._apart = {id(q): apart for q in self._net.queries if (apart := self._try_apart(q, again))}
        local = [(self._nodes(query), query) for query in self._net.queries if id(query) not in self._apart]
        # A query rides on a larger part only if that is solved by the same means.
        groups = by_largest_cone(local, lambda nodes: (nodes & parts.dependence.timers, parts.is_open(nodes)))
        self._jobs = [_Job(nodes) for nodes in groups]
        costly = sum(not parts.is_small_chain(nodes) for nodes in groups)
        self._share = max(1 / max(costly, 1), _LEAST_SHARE)
        self._job_of = {id(query): job for job in self._jobs for query in groups[job.nodes]}
        self._terms: dict[int, str] = {}
        spanning = []
        for name, measure in rewritten.items():
            jobs = {self._job_of.get(id(query)) for query in by_measure[name]}
            if len(jobs) == 1 and (job := jobs.pop()):
                job.asked[name] = measure
            else:
                spanning.append(name)
                for query in by_measure[name]:
                    self._ask_term(name, query, len(by_measure[name]))
        self._spanning = replace(self._problem, net=self._net.keeping(spanning), memo=None)

    def _cone(self, query: Query) -> Nodes:
        return self._parts.dependence.cone(self._parts.dependence.seeds(query))

    def _nodes(self, query: Query) -> Nodes:
        cone = self._cone(query)
        return self._parts.home(cone) or self._parts.dependence.with_watchers(cone)

    def _try_apart(self, query: Query, again: Solver) -> _Apart | None:
        self._parts.take_notes()
        try:
            joint = joint_for(query, self._names[id(query)], self._parts, again)
            if joint is None:
                return None
            with explained(f"independent parts, {joint.method}", measure=self._names[id(query)]):
                return _Apart(joint, joint.estimate(self._problem.tolerance), self._parts.take_notes())
        except Inseparable:
            return None

    def _ask_term(self, measure: str, query: Query, terms: int) -> None:
        if (job := self._job_of.get(id(query))) and id(query) not in self._terms:
            self._terms[id(query)] = name = term_name(measure, len(self._terms))
            job.asked[name], job.scale = query, min(job.scale, 1 / (2 * min(terms, 32)))

    def measures(self) -> dict[str, Estimate]:
        for job in self._jobs:
            self._run(job)
        found, needs = self._judged()
        for _ in range(_TIGHTENINGS):
            if not self._tighten(needs):
                break
            found, needs = self._judged()
        if any([self._try_together(query) for query, _ in needs]):  # noqa: C419 (each gets its try)
            found, _ = self._judged()
        for job in self._jobs:
            found.update(job.found)
        return {name: found[name] for name in self._net.measures}

    def advice(self) -> str:
        """That of a part which missed the tolerance on a whole measure."""
        tolerance = self._problem.tolerance
        missed = (job for job in self._jobs if job.scale == 1 and not within(job.found, tolerance))
        return next((job.advice for job in missed), "")

    def notes(self) -> tuple[str, ...]:
        sources: list[_Job | _Apart] = [*self._jobs, *self._apart.values()]
        return tuple(dict.fromkeys(note for source in sources for note in source.notes))

    def _judged(self) -> tuple[dict[str, Estimate], list[tuple[Query, Floats]]]:
        """The measures that span parts, and the errors that would do for the queries that are short."""
        problem, queries = self._spanning, self._spanning.net.queries
        estimates = [self._estimate(query) for query in queries]
        found = measures_from(problem.net, problem.times, estimates)
        wanted = errors_wanted(problem, estimates, found) or ()
        return found, [
            (q, w) for q, e, w in zip(queries, estimates, wanted, strict=False) if (e.error > w).any()
        ]

    def _estimate(self, query: Query) -> Estimate:
        if id(query) in self._apart:
            return self._apart[id(query)].found
        return self._job_of[id(query)].found[self._terms[id(query)]]

    def _run(self, job: _Job) -> None:
        tolerance, share = self._problem.tolerance.scaled(job.scale), self._share
        self._parts.take_notes()
        solution = self._parts.solve(job.nodes, job.asked, tolerance, share=share)
        fresh = zip(job.asked, solution.measures.values(), strict=True)
        job.found = {name: _best(job.found.get(name, new), new) for name, new in fresh}
        job.advice, job.notes = solution.advice, job.notes + self._parts.take_notes()

    def _tighten(self, needs: Iterable[tuple[Query, Floats]]) -> bool:
        """Asks again for what is short, of whatever met the last request. Says whether it asked."""
        tolerance, scales = self._problem.tolerance, dict[_Job | _Apart, float]()
        for query, wanted in needs:
            source: _Job | _Apart = self._apart.get(id(query)) or self._job_of[id(query)]
            if scale := _next_scale(tolerance, source.scale, self._estimate(query), wanted):
                scales[source] = min(scales.get(source, scale), scale)
        for source, scale in scales.items():
            source.scale = scale
            if isinstance(source, _Job):
                self._run(source)
                continue
            with suppress(Inseparable):
                source.found = _best(source.found, source.joint.estimate(tolerance.scaled(scale)))
            source.notes += self._parts.take_notes()
        return bool(scales)

    def _try_together(self, query: Query) -> bool:
        """The parts together may do better than they did apart."""
        parts, cone, apart = self._parts, self._cone(query), self._apart.get(id(query))
        if apart is None or len(cone & parts.dependence.timers) > _MOST_TIMERS:
            return False
        if math.prod(float(parts.size(c)) for c in parts.dependence.components_of(cone)) > _MOST_TOGETHER:
            return False
        parts.take_notes()
        try:
            (found,) = parts.answers(
                cone, self._names[id(query)], [query], self._problem.tolerance.scaled(apart.scale)
            )
        except LimitError:
            return False
        better = found.error < apart.found.error
        apart.notes = apart.notes * (not better.all()) + parts.take_notes() * bool(better.any())
        apart.found = _best(apart.found, found)
        return True


def _next_scale(tolerance: Tolerance, scale: float, estimate: Estimate, wanted: Floats) -> float:
    """The factor on the tolerance that forces the errors down to those wanted; 0 if that is no use."""
    used = excess(estimate, tolerance, aiming=True)
    movable = (estimate.error > wanted) & (used <= scale)
    if not movable.any() or scale * tolerance.figure <= 2e-16:
        return 0.0
    needed = (used[movable] * wanted[movable] / estimate.error[movable]).min()
    return max(float(needed) / 2, 1e-16 / tolerance.figure)


def _best(old: Estimate, new: Estimate) -> Estimate:
    return Estimate(*np.where(new.error < old.error, new, old))

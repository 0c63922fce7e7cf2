"""Timers whose speed changes, used units, and the measures of a budget."""

import numpy as np

from benchmarks.true_errors.case import Case
from benchmarks.true_errors.draw import EDGED, LIGHT, LIVES, REPAIRS, Draw
from benchmarks.true_errors.laws import Law
from benchmarks.true_errors.quadrature import Quadrature, decay_marks


def _outlives(q: Quadrature, first: Law, second: Law, before: float, after: float, t: float) -> np.ndarray:
    """The chance that only the second is left at t, if its speed changes when the first ends."""
    kinks = [t, *((after * t - second.marks) / (after - before))]
    return q.expect(first, lambda s: (s <= t) * second.sf(before * s + after * np.maximum(t - s, 0)), kinks)


def warm_standby(draw: Draw) -> Case:
    scale = draw.hours() * draw.apart(1e3)
    main, spare = draw.law(scale, (*LIVES, *EDGED, "det")), draw.law(scale, (*LIVES, *EDGED))
    warmth = draw.choice([0, draw.number(0.001, 0.1), draw.number(0.1, 0.9), draw.number(0.1, 0.9)])
    text = f"""place main = 1, spare = 1
        gen wear: main -> none delay {main.text}
        gen age: spare -> none delay {spare.text} speed if(main, {warmth}, 1)
        measure works = prob(main or spare)  measure on_spare = prob(spare and not main)
        measure takes_over = eventually(spare and not main)"""

    def formulas(q: Quadrature, t: float) -> dict:
        on_spare = _outlives(q, main, spare, warmth, 1, t)
        takes_over = q.expect(main, lambda s: spare.sf(warmth * s), spare.marks / (warmth or 1))
        return {"works": main.sf(t) + on_spare, "on_spare": on_spare, "takes_over": takes_over}

    return Case(text, formulas, draw.times(scale), timers=2)


def shared_load(draw: Draw) -> Case:
    """Two unlike units start together, and each wears faster once it is alone."""
    scale = draw.hours() * draw.apart(1e3)
    x, y = draw.law(scale, LIVES), draw.law(scale, (*LIVES, "uniform"))
    alone = draw.number(1.2, 5)
    speeds = alone, draw.choice([alone, draw.number(1.2, 5)])
    text = f"""place a = 1, b = 1
        gen x: a -> none delay {x.text} speed if(a + b == 2, 1, {speeds[0]})
        gen y: b -> none delay {y.text} speed if(a + b == 2, 1, {speeds[1]})
        measure one = prob(a + b == 1)  measure x_first = eventually(b and not a)"""

    def formulas(q: Quadrature, t: float) -> dict:
        one = _outlives(q, y, x, 1, speeds[0], t) + _outlives(q, x, y, 1, speeds[1], t)
        return {"one": one, "x_first": q.expect(x, y.sf, y.marks)}

    return Case(text, formulas, draw.times(scale / 1.5), timers=2)


def used_asset(draw: Draw) -> Case:
    """A repair is minor or major as the marking says, and goes faster once help has come."""
    hours = draw.hours()
    scale = hours * draw.apart(1e4)
    life, minor, major = draw.law(scale, LIVES), draw.law(hours, REPAIRS), draw.law(3 * hours, LIGHT)
    age, r, calls = draw.number(scale / 10, scale), draw.near(0.3 / scale), draw.near(1 / hours)
    faster, share = draw.number(1.2, 4), draw.number(0.05, 0.5)
    text = f"""place up = 1, hit, down, bad, help
        gen fail: up -> hit delay {life.text} first aged({age}, {life.text})
        imm light: hit -> down weight 1 - {share}
        imm heavy: hit -> down + bad weight {share}
        imm forget: bad -> none
        exp come: ?down + !help -> help rate {calls}
        gen mend: down -> up delay if(bad, {major.text}, {minor.text})
            speed if(help, {faster}, 1) then help = 0
        measure outages = frequency(down)  measure failures = firings_until(fail, false, discount = {r})"""

    def formulas(q: Quadrature, t: float) -> dict:
        def repair(function):
            return sum(
                weight * q.expect(law, function, decay_marks(calls))
                for weight, law in ((1 - share, minor), (share, major))
            )

        def lost(work):
            """1 less the discount over a repair, by parts."""
            slow, quick = calls + r, r / faster
            alone = -np.expm1(-slow * work) / slow
            helped = -np.expm1(-quick * work) - quick * np.exp(-quick * work) * (
                -np.expm1(-(slow - quick) * work) / (slow - quick)
            )
            return r * alone + calls / slow * helped

        down = repair(lambda w: w / faster - (1 - 1 / faster) * np.expm1(-calls * w) / calls)
        in_life, in_repair = q.expect(life, lambda x: -np.expm1(-r * x), decay_marks(r)), repair(lost)
        first = q.expect(
            life, lambda x: (x > age) * np.exp(-r * abs(x - age)), [age, *(age + decay_marks(r))]
        )
        failures = first / life.sf(age) / (in_life + in_repair - in_life * in_repair)
        return {"outages": 1 / (q.mean(life) + down), "failures": failures}

    return Case(text, formulas)


FAMILIES = (warm_standby, shared_load, used_asset)

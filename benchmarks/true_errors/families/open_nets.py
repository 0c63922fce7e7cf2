"""Nets with no bound, in which what decides the answer lies far out or within one instant."""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from benchmarks.true_errors.case import Case
from benchmarks.true_errors.draw import Draw, rounded

Rate = Callable[[np.ndarray], np.ndarray]


def _birth_death(up: Rate, down: Rate, last: int) -> np.ndarray:
    """The long-run probabilities of 0 to `last` tokens, by detailed balance."""
    tokens = np.arange(last, dtype=np.longdouble)
    logarithms = np.r_[0, np.cumsum(np.log(up(tokens) / down(tokens + 1)))]
    weights = np.exp(logarithms - logarithms.max())
    return (weights / weights.sum()).astype(float)


def second_mode(draw: Draw) -> Case:
    """A count that drains near 0 and fills again further out. A second place may follow it."""
    if draw.mild:
        at, steep, base = draw.randint(4, 8), 2, draw.number(1, 2)
    else:
        at, steep, base = round(draw.number(20, 600)), draw.choice([4, 6, 8, 12]), draw.number(1, 20)
    high, end, slow = draw.number(2 * at, 4 * at), at + draw.randint(at // 2, 3 * at), draw.number(0.1, 0.45)
    up, down, fill, drain = draw.choice(
        [
            (
                f"{base} + {high} * q^{steep} / ({at}^{steep} + q^{steep})",
                "q",
                lambda q: base + high * q**steep / (float(at) ** steep + q**steep),
                lambda q: q,
            ),
            (
                "1",
                f"2 / (1 + (q / {at})^{steep}) + q / {high}",
                np.ones_like,
                lambda q: 2 / (1 + (q / at) ** steep) + q / high,
            ),
            (
                "0.5",
                f"if(q >= {at} and q < {end}, {slow}, 1)",
                lambda q: 0.5 + 0 * q,
                lambda q: np.where((q >= at) & (q < end), slow, 1),
            ),
        ]
    )
    text = f"""place q
        exp fill: none -> q rate {up}
        exp drain: q -> none rate {down}
        measure size = steady(q)  measure far = steady(q >= {at})"""
    shares = _birth_death(fill, drain, 20 * at + 1000)
    values = {"size": shares @ np.arange(len(shares)), "far": shares[at:].sum()}
    if at < 100 and draw.random() < 0.5:
        gain = draw.number(1 / at, 4 / at)
        text += f"""
        place echo  exp make: none -> echo rate {gain} * q  exp fade: echo -> none rate echo
        measure echoes = steady(echo)"""
        values["echoes"] = gain * values["size"]
    return Case(text, lambda q, t: values, timers=0)


def drawn_batches(draw: Draw) -> Case:
    """Immediate transitions draw a geometric batch, which waits in a place of its own or joins the queue."""
    more = rounded(1 - 1 / draw.number(1.5, 3 if draw.mild else 30), 4)
    rate, level = rounded(draw.uniform(0.2, 0.7) * (1 - more), 3), draw.randint(2, round(5 / (1 - more)))
    held = draw.random() < 0.5
    target = "batch" if held else "q"
    text = f"""place q, drawing, batch
        exp arrive: none -> drawing + {target} rate {rate}
        imm more: drawing -> drawing + {target} weight {more}
        imm done: drawing -> none weight 1 - {more}
        imm admit: batch + !drawing -> q
        exp serve: q -> none rate 1
        measure length = steady(q)  measure long = steady(q >= {level})"""
    load = rate / (1 - more)
    ratio = more + rate  # of the geometric tail
    return Case(
        text, lambda q, t: {"length": load / (1 - ratio), "long": load * ratio ** (level - 1)}, timers=0
    )


def catastrophes(draw: Draw) -> Case:
    """A queue that may be overloaded, and that is emptied now and then by an arc or by an update."""
    rate, flush = draw.number(0.3, 5), draw.number(0.2 if draw.mild else 0.005, 1)
    emptied = draw.choice([f"(q) * q -> none rate {flush}", f"none -> none rate {flush} then q = 0"])
    text = f"""place q
        exp arrive: none -> q rate {rate}
        exp serve: q -> none rate 1
        exp flush: {emptied}
        measure length = steady(q)  measure square = steady(q * q)"""
    total = rate + 1 + flush
    ratio = 2 * rate / (total + math.sqrt(total**2 - 4 * rate))
    values = {"length": ratio / (1 - ratio), "square": ratio * (1 + ratio) / (1 - ratio) ** 2}
    return Case(text, lambda q, t: values, timers=0)


def branching(draw: Draw) -> Case:
    """Adults bear young, which mature or die. The population may grow or shrink."""
    death, mature, loss = draw.near(1), draw.near(1), draw.near(0.5)
    survive = mature / (mature + loss)
    offspring = draw.choice([draw.uniform(0.2, 0.7), draw.uniform(1.6, 3)] if not draw.mild else [0.5])
    birth, start = rounded(offspring * death / survive, 3), draw.randint(1, 3)
    text = f"""place adult = {start}, young
        exp bear: none -> young rate {birth} * adult
        exp die: adult -> none rate {death} servers inf
        exp grow: young -> adult rate {mature} servers inf
        exp lose: young -> none rate {loss} servers inf
        measure extinct = eventually(adult + young == 0)  measure adults = mean(adult)"""
    flow = np.array([[-death, birth], [mature, -mature - loss]])

    def formulas(q: object, t: float) -> dict:
        # An adult's young that mature are geometric in number.
        lost = min(1, death / (birth * survive))
        return {"extinct": lost**start, "adults": start * linalg.expm(flow * t)[0, 0]}

    return Case(text, formulas, draw.times(0.7), timers=0)


def open_network(draw: Draw) -> Case:
    """Two queues with feedback (Jackson), or one server whose refused callers try again (Falin)."""
    rate, back = draw.number(0.01, 100), draw.choice([0, 0.2, 0.5])
    first, second = (
        rounded(rate / (1 - back) / draw.uniform(0.2, 0.6 if draw.mild else 0.8), 3) for _ in "ab"
    )
    if draw.random() < 0.5:
        loads = [rate / (1 - back) / service for service in (first, second)]
        text = f"""place a, b
            exp arrive: none -> a rate {rate}
            exp pass: a -> b rate {first}
            exp again: b -> a rate {second} * {back}
            exp leave: b -> none rate {second} * (1 - {back})
            measure inside = steady(a + b)"""
        return Case(text, lambda q, t: {"inside": sum(load / (1 - load) for load in loads)}, timers=0)
    retry, load = draw.number(rate / 20, 10 * rate), rate / first
    text = f"""place orbit, busy
        exp enter: !busy -> busy rate {rate}
        exp refuse: ?busy -> orbit rate {rate}
        exp retry: orbit + !busy -> busy rate {retry} servers inf
        exp serve: busy -> none rate {first}
        measure waiting = steady(orbit)"""
    return Case(text, lambda q, t: {"waiting": load * (load + rate / retry) / (1 - load)}, timers=0)


FAMILIES = (second_mode, drawn_batches, catastrophes, branching, open_network)

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from spn.net.evaluation import evaluate
from spn.net.expressions import Apply, Number, Tokens
from spn.net.intervals import Interval, enclosure
from spn.net.operators import OPERATORS
from spn.statespace.machine import elementwise


def calls(operands):
    def call(op):
        count = OPERATORS[op].operands or 2
        return st.tuples(*[operands] * count).map(lambda args: Apply(op, args))

    return st.sampled_from(sorted(OPERATORS)).flatmap(call)


LEAVES = [Tokens(0, "a"), Tokens(1, "b")] * 3 + [Number(x) for x in (-2.0, 0.0, 0.1, 0.3, 0.9, 2.0, 3.0)]
RANGES = st.tuples(st.integers(0, 9), st.integers(0, 4))


@settings(max_examples=100)
@given(calls(st.recursive(st.sampled_from(LEAVES), calls, max_leaves=5)), RANGES, RANGES)
def test_an_enclosure_holds_the_value_in_every_marking_of_its_box(expression, first, second):
    ranges = [range(low, low + more + 1) for low, more in (first, second)]

    def leaf(part):
        if isinstance(part, Tokens):
            return Interval(*np.array([[ranges[part.place][0]], [ranges[part.place][-1]]], float))
        return Interval.exact(evaluate(part, {}))

    (low,), (high,) = enclosure(expression, leaf, elementwise)
    values = np.array([evaluate(expression, {}, (a, b)) for a in ranges[0] for b in ranges[1]])
    defined = values[np.isfinite(values)]
    assert not ((defined < low) | (defined > high)).any()

"""The method of supplementary variables, on a lattice that holds every atom, edge and output time.

The marking and the ages of the timers make a Markov process (Cox 1955; German 2000 for Petri nets).
Here ages are counted in steps of h, so that the process becomes a discrete chain

    p(t + h) = p(t) P(h),

which is solved for a sequence of steps and extrapolated to h = 0. The chain is ours, and has two
properties that the textbook's finite differences lack. It allows just the orders of events that the net
allows, at every h. And it shares no approximation between steps, but for rounding and for chances below
1e-32, which have terms of their own in the error. So what the results at several steps agree on is true.

    within_step   the states within a step, and the moves between them
    scheme        each delay as a table of hazards; the plan of a step; its kernel, which no age affects
    chain         the chain P(h), over time and in the long run
    method        which steps may be used, the results at each, and their extrapolation
    phase_type    Erlang delays as phases, which need no lattice
"""

from spn.solvers.timers.lattice.method import LatticeMethod
from spn.solvers.timers.lattice.phase_type import phase_chain

__all__ = ["LatticeMethod", "phase_chain"]

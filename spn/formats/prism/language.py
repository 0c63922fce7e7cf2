"""The words and operations of the PRISM language."""

import math

from spn.formats.syntax import ARITHMETIC, COMPARING

# The keywords of PRISM and of Storm.
RESERVED = frozenset(
    """A C E F G I P R S T U W X LRA Pmax Pmin Rmax Rmin bool ceil clock const ctmc ctmdp deadlock double dtmc
    endinit endinvariant endmodule endobservables endplayer endrewards endsystem false filter floor formula
    func global init int invariant label log ma max mdp min mod module multi nondeterministic observable
    observables of player pomdp popta pow prob probabilistic pta quantile rate rewards round smg stochastic
    system true atLeastOneOf atMostOneOf exactlyOneOf""".split()  # noqa: SIM905
)

FORMS = {
    **ARITHMETIC, **COMPARING, "==": "=", "and": "&", "or": "|", "not": "!{}", "neg": "-{}",
    "real": "{} + 0.0",
    "if": "{} ? {} : {}", "min": "min({})", "max": "max({})", "abs": "max({0}, -{0})", "floor": "floor({})",
    "ceil": "ceil({})", "^": "pow({}, {})", "sqrt": "pow({}, 0.5)", "exp": f"pow({math.e}, {{}})",
    "log": f"log({{}}, {math.e})",
}  # fmt: skip

"""Give Storm the net `dispatch` itself, as a Markov automaton, and time its long run beside spn's.

    python -m benchmarks.storm_automaton [--small]

`storm_comparison` hands Storm the finished chain of this net. Here both explore the vanishing markings.
stormpy 2.0.0 has no accumulated rewards on an automaton, and loses rewards where it removes vanishing states,
so the long run on the automaton is all that can be compared. Storm runs in its ordinary mode.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import spn
from benchmarks.storm_comparison import AGREEMENT, OWN, TOL, print_heading, print_row, timed

ROOM = 7


def automaton(n):
    """The immediate transitions that compete in a marking are the branches of one command."""
    queues, timed_only = range(1, n + 1), "!arrived & !inspected & picked=0"
    lines = ["ma", "module dispatch", f"arrived: bool; inspected: bool; picked: [0..{n}];"]
    lines += [f"q{i}: [0..{ROOM}];" for i in queues]
    lines += [
        f"<> {timed_only} -> {0.7 * n}: (arrived'=true);",
        "[] inspected -> 0.9: (inspected'=false) + 0.1: (inspected'=false) & (arrived'=true);",
        "[] arrived -> " + " + ".join(f"1/{n}: (arrived'=false) & (picked'={i})" for i in queues) + ";",
    ]
    for i in queues:
        stays = [f"1/{n}: (picked'=0) & (q{i}'=q{i}<=q{j} & q{i}<{ROOM} ? q{i}+1 : q{i})" for j in queues]
        moves = [f" & (q{j}'=q{j}<q{i} ? q{j}+1 : q{j})" * (j != i) for j in queues]
        lines.append(f"[] picked={i} -> " + " + ".join(map(str.__add__, stays, moves)) + ";")
        lines.append(f"<> {timed_only} & q{i}>0 -> {0.7 + 0.1 * i}: (q{i}'=q{i}-1) & (inspected'=true);")
    jobs = "+".join(f"q{i}" for i in queues)
    return "\n".join([*lines, "endmodule", f'rewards "jobs" true: {jobs}; endrewards'])


def by_storm(path):
    import stormpy

    program = stormpy.parse_prism_program(str(path), prism_compatibility=True)
    properties = stormpy.parse_properties('R{"jobs"}min=? [LRA]', program)
    model = stormpy.build_model(program, options=stormpy.BuilderOptions(properties))
    result = stormpy.model_checking(model, properties[0], environment=stormpy.Environment())
    return result.get_value(model.initial_states[0])


def by_spn(n):
    net = spn.load(OWN / "dispatch.spn")
    return spn.solve(net, params={"n": n, "room": ROOM}, measures="jobs", tol=TOL)["jobs"]


def main():
    print_heading("Model", "Difference", "spn s", "Storm s", "Storm's time over spn's")
    for n in [2] if "--small" in sys.argv else [4, 5, 6]:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "dispatch.prism")
            path.write_text(automaton(n))
            theirs, their_value = timed(partial(by_storm, path))
        by_spn(n)  # loads the kernels
        ours, value = timed(partial(by_spn, n))
        difference = abs(value - their_value) / value
        print_row(
            f"dispatch n={n}", f"{difference:.0e}", f"{ours:.3f}", f"{theirs:.2f}", f"{theirs / ours:.0f}"
        )
        if difference > AGREEMENT:
            return f"the values differ by more than {AGREEMENT:g}"
    return None


if __name__ == "__main__":
    sys.exit(main())

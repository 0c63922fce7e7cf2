"""GreatSPN's classic pair of files, `.net` and `.def`, as the project that its editor would make of them.

The layout is that which its solver DSPN-Tool and its editor read, and the formulas are those of its solvers.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from spn.formats.greatspn.formulas import IN_STORM
from spn.formats.greatspn.reader import Reader
from spn.formats.names import Names, renaming_notes, spn_name
from spn.formats.settings import Settings
from spn.formats.xmltree import Element, by_key
from spn.net.model import Net
from spn.support.errors import Location, SpnError
from spn.support.files import decode, read_bytes

_IN_DEF = -510  # as a rate: the formula is in the .def file
_TEMPLATE = -7134  # as a parameter's value
_GENERAL = 127  # as a group
_BY_PARAMETER = 20_000  # as a multiplicity: the first marking parameter

_WORD = re.compile(r"[0-9.]+[eE][+-]?[0-9]+|#?[^\W0-9][\w']*|<>|[<>=!/]=|&&|\|\||[=&|~]")
_SPELT = {
    "=": "==", "/=": "!=", "<>": "!=", "&": "&&", "and": "&&", "|": "||", "o": "||", "or": "||", "~": "!",
    "not": "!", "DiracDelta": "I", "Rect": "R",
}  # fmt: skip
_SECTION = re.compile(r"^[ \t]*\|(\S*)([^\n]*\n?(?:(?![ \t]*\|)[^\n]*\n|(?![ \t]*\|)[^\n]+)*)", re.MULTILINE)


def imported(text: str, file: str, settings: Settings, max_bytes: int) -> tuple[Net, list[str]]:
    """From either file. The other is found by its name."""
    settings.check_dialect((), "a GreatSPN .net file")
    settings.check_no_page("a GreatSPN .net file")
    is_net = text.lstrip().startswith("|0|")
    other = _partner(Path(file), ".def" if is_net else ".net")
    files = [(text, file), (decode(read_bytes(other, max_bytes), other)[0], other)]
    pair = _Pair(*files if is_net else files[::-1])
    # The solvers' minus sign binds tightly, as Storm's does.
    net, notes = Reader(pair.project, settings, IN_STORM).finished()
    return net, renaming_notes(pair.renamed) + notes


def _partner(path: Path, ending: str) -> str:
    for spelt in (ending, ending.upper()):
        if path.suffix.lower() != ending and path.with_suffix(spelt).is_file():
            return str(path.with_suffix(spelt))
    if path.suffix.lower() == ending:
        raise SpnError(
            f"this is the other half of a GreatSPN pair than its ending {ending} says; rename it",
            Location(str(path)),
        )
    raise SpnError(
        f"a GreatSPN net is a pair of files, but `{path.with_suffix(ending).name}` is missing;"
        " put it beside this one",
        Location(str(path)),
    )


class _Line:
    """The fields of a line of a .net file, to be taken from the left."""

    def __init__(self, text: str, location: Location) -> None:
        self.rest, self.at = text.strip(), Element("line", {}, location)

    def word(self) -> str:
        if not self.rest:
            raise self.at.error("this line ends too soon; save the net again in GreatSPN")
        word, self.rest = [*self.rest.split(None, 1), ""][:2]
        return word

    def number(self) -> float:
        return self.at.number(self.word())

    def whole(self) -> int:
        if not (number := self.number()).is_integer():
            raise self.at.error(f"expected a whole number, not {number:g}; save the net again in GreatSPN")
        return int(number)

    def name(self) -> str:
        """Without the tags for composing nets."""
        return self.word().partition("|")[0]

    def note(self) -> str:
        """The domain, guard or formula that may follow the list of layers, after its position."""
        while self.rest and self.whole():
            pass
        return [*self.rest.split(None, 2), "", "", ""][2]

    def member(self, number: float, among: Sequence[str], sort: str) -> str:
        if number not in range(1, len(among) + 1):
            raise self.at.error(f"there is no {sort} number {number:g}; save the net again in GreatSPN")
        return among[int(number) - 1]

    def element(self, tag: str, **attributes: str) -> Element:
        return Element(tag, attributes, self.at.location)


class _Pair:
    def __init__(self, net: tuple[str, str], definitions: tuple[str, str]) -> None:
        self.file, self.nodes, self.edges = net[1], list[Element](), list[Element]()
        lines = [(k, line) for k, line in enumerate(net[0].split("\n"), 1) if line.strip()]
        # A comment lies between the lines `|0|` and `|`.
        start = next((k for k, (_, line) in enumerate(lines) if k and line.strip() == "|"), None)
        if start is None or not lines[0][1].strip().startswith("|0|"):
            raise SpnError(
                "this is no .net file of GreatSPN, which opens with the lines `|0|` and `|`",
                Location(self.file),
            )
        self.left = lines[:start:-1]
        head = self._next()
        head.word()
        counts = [head.whole() for _ in range(5)]
        markings, places, rates, groups = (self._lines(counts[k]) for k in (0, 1, 2, 4))
        self._name_values([*markings, *places, *rates])
        self.markings = [self._parameter(line, "INTEGER") for line in markings]
        self.places = [self._place(line) for line in places]
        self.rates = [self._parameter(line, "REAL") for line in rates]
        self.priorities = [[line.word() for _ in range(4)][-1] for line in groups]
        self.delays, measures = self._definitions(*definitions)
        for number in range(counts[3]):
            self._transition(self._next(), number + 1)
        here, name = Location(self.file), Path(self.file).stem
        parts = [Element("nodes", {}, here, self.nodes), Element("edges", {}, here, self.edges)]
        study = Element("measures", {"gspn-name": name}, here, [Element("formulas", {}, here, measures)])
        self.project = Element("project", {}, here, [Element("gspn", {"name": name}, here, parts), study])

    def _next(self) -> _Line:
        if not self.left:
            raise SpnError(
                "the file ends before the net does; save it again in GreatSPN", Location(self.file)
            )
        number, text = self.left.pop()
        return _Line(text, Location(self.file, number))

    def _lines(self, count: int) -> list[_Line]:
        return [self._next() for _ in range(count)]

    def _name_values(self, lines: Sequence[_Line]) -> None:
        """Formulas must be able to name them."""
        names = [line.name() for line in lines]
        self.spelt = dict(zip(lines, Names((), spn_name).all(names), strict=True))
        self.renamed = list(zip(names, self.spelt.values(), strict=True))
        self.names: Mapping[str, str] = dict(reversed(self.renamed))

    def _parameter(self, line: _Line, sort: str) -> str:
        name, value = self.spelt[line], line.word()
        if line.at.number(value) == _TEMPLATE:
            self.nodes.append(line.element("template", name=name, type=sort))
        else:
            self.nodes.append(line.element("constant", name=name, consttype=sort, value=value))
        return name

    def _place(self, line: _Line) -> str:
        name, tokens, (x, y, *_) = self.spelt[line], line.whole(), [line.word() for _ in range(4)]
        if domain := line.note():
            raise line.at.error(
                f"the net is coloured (place `{name}` has the domain `{domain[:40]}`), and spn reads"
                " colours from projects only; import it in GreatSPN's editor and save it as .PNPRO"
            )
        marking = str(tokens) if tokens >= 0 else line.member(-tokens, self.markings, "marking parameter")
        self.nodes.append(line.element("place", name=name, marking=marking, x=x, y=y))
        return name

    def _formula(self, text: str) -> str:
        def spelt(found: re.Match[str]) -> str:
            word = found[0].removeprefix("#")
            return found[0].removesuffix(word) + (self.names.get(word) or _SPELT.get(word, word))

        return re.sub(r"^ever\b", "", _WORD.sub(spelt, text).strip().removesuffix(";")).strip()

    def _definitions(self, text: str, file: str) -> tuple[dict[str, Element], list[Element]]:
        """The formulas of transitions by their numbers, and the results that follow the line `|256`."""
        delays, results, line, counted, in_results = [], [], 1, 0, False
        for found in _SECTION.finditer(text):
            line, counted = line + text.count("\n", counted, found.start()), found.start()
            key, body, here = found[1], " ".join(found[2].split()), Location(file, line)
            if key == "256" and body[:1] in ("%", ""):
                in_results = True
            elif in_results and key:
                # In E{#p | C}, the bar is no `or`.
                value = re.sub(r"([Ee]\{\s*#[\w']+\s*)\|(?!\|)", r"\1/", body.partition(":")[2] or body)
                results.append(Element("formula", {"comment": key, "expr": self._formula(value)}, here))
            elif key:
                if body.startswith("gd "):
                    raise SpnError(f"the distribution `{body[:40]}` is not supported; write a density", here)
                delays.append(Element("delay", {"number": key, "expr": self._formula(body)}, here))
        return by_key(delays, lambda delay: delay.get("number")), results

    def _rate(self, line: _Line, text: str, number: int) -> tuple[str, bool]:
        """With whether it is a formula, and not a number or a parameter."""
        if text == "*":
            return self._formula(self._next().rest), True
        if (value := line.at.number(text)) != _IN_DEF:
            return text if value >= 0 else line.member(-value, self.rates, "rate parameter"), False
        if str(number) not in self.delays:
            raise line.at.error(
                f"the .def file has no formula `|{number}` for this transition; use the net's own"
            )
        delay = self.delays[str(number)]
        IN_STORM.parse(delay.get("expr"), delay)  # so that a slip gets its own file and line
        return delay.get("expr"), True

    def _transition(self, line: _Line, number: int) -> None:
        name, text, servers, group, inputs = (
            line.name(),
            line.word(),
            line.whole(),
            line.whole(),
            line.whole(),
        )
        _, x, y, *_ = (line.word() for _ in range(7))
        guard = self._formula(line.note().removeprefix("[").removesuffix("]"))
        rate, is_formula = self._rate(line, text, number)
        by_load = [rate, *(self._rate(more, more.word(), number)[0] for more in self._lines(-servers - 1))]
        needs = self._arcs("INPUT", name, inputs)
        for kind in ("OUTPUT", "INHIBITOR"):
            self._arcs(kind, name, self._next().whole())
        if group == _GENERAL:
            timing = {"type": "GEN", "delay": rate if is_formula else f"I[{rate}]"}
        elif group:
            timing = {"type": "IMM", "weight": rate, "priority": line.member(group, self.priorities, "group")}
        else:
            count = "1" if is_formula or servers < 0 else str(servers or "Infinite")
            timing = {"type": "EXP", "delay": _load_dependent(by_load, needs), "nservers": count}
        self.nodes.append(line.element("transition", name=name, guard=guard, x=x, y=y, **timing))

    def _arcs(self, kind: str, transition: str, count: int) -> list[tuple[str, str]]:
        """Their places and multiplicities."""
        found = []
        for _ in range(count):
            line = self._next()
            times, place = (
                abs(line.whole()),
                line.member(line.whole(), self.places, "place"),
            )  # a sign is looks
            self._lines(line.whole())  # its bends
            by_name = 0 <= times - _BY_PARAMETER < len(self.markings)
            mult = self._formula(line.note()) or (
                self.markings[times - _BY_PARAMETER] if by_name else str(times)
            )
            tail, head = (transition, place) if kind == "OUTPUT" else (place, transition)
            self.edges.append(line.element("arc", kind=kind, tail=tail, head=head, mult=mult))
            found.append((place, mult))
        return found


def _load_dependent(rates: Sequence[str], needs: Sequence[tuple[str, str]]) -> str:
    """The k-th rate holds where the input arcs are satisfied k times, and the last from there on."""
    if len(rates) == 1:
        return rates[0]
    terms = []
    for k, rate in enumerate(rates, 1):
        this, next_ = (" && ".join(f"#{p} >= {n} * ({m})" for p, m in needs) or "True" for n in (k, k + 1))
        terms.append(f"If[{this}{f' && !({next_})' if k < len(rates) else ''}, {rate}, 0]")
    return " + ".join(terms)

"""The colours of GreatSPN's symmetric nets: classes, and the formulas that name them.

The syntax is that of the editor's grammar ExprLang.g4, and the meaning that of its unfolding.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from spn.formats.densities import value_of
from spn.formats.formulas import SIGN, TOKEN, Language, Parser
from spn.formats.greatspn.formulas import Formulas
from spn.formats.greatspn.unfolding import (
    Family,
    Indices,
    Multiset,
    Term,
    both,
    compared,
    either,
    inside,
    length,
    negated,
    plus,
    where,
)
from spn.formats.terms import call, names_in, nodes
from spn.formats.xmltree import Element, by_key
from spn.net.expressions import MAX_NESTING, ONE, ZERO, Apply, Expr, Name, Number, Range
from spn.net.operators import COMPARISONS
from spn.net.text import expression_text
from spn.support.errors import did_you_mean

# Classes.

_ORDER = re.compile(r"\s*((?:(?:ordered|unordered|circular|enum|agent)\b\s*)*)(.*)", re.DOTALL)
_SUBCLASS = re.compile(
    r"\s*(?:(?P<prefix>\w*)\s*\{\s*(?P<low>\w+)\s*\.\.\s*(?P<high>\w+)\s*\}|\{(?P<list>\s*\w+\s*(,\s*\w+\s*)*)\})"
    r"\s*(?:is\s+(?P<name>\w+)\s*)?"
)


class _Subclass(NamedTuple):
    name: str | None
    span: Range
    """Its positions in the class."""
    listed: Sequence[str]
    """Its colours, unless they are a prefix with each number of `numbers`."""
    prefix: str
    numbers: Range


@dataclass(frozen=True, eq=False)
class _Class:
    element: Element
    circular: bool
    subclasses: Sequence[_Subclass]

    @property
    def name(self) -> str:
        return self.element.get("name")

    @property
    def span(self) -> Range:
        return Range(ONE, self.subclasses[-1].span.high)


Domain = tuple[_Class, ...]


class _Colour(NamedTuple):
    of: _Class
    position: Expr
    exists: Expr = ONE
    """Unless its class is circular, the last colour has no successor."""


class _Set(NamedTuple):
    span: Range
    test: Callable[[Expr], Expr] = lambda _: ONE
    """Which of the span's colours it holds."""


# The syntax. A `multiset` holds tuples, names and multisets, and `neg` marks those that are subtracted.

_STEPS = {"++": 1, "--": -1}


class _Parser(Parser):
    token = re.compile(r"\+\+|--|!in\b|" + TOKEN.pattern, re.VERBOSE)

    def __init__(self, text: str, language: Language, multisets: Collection[str]) -> None:
        """`multisets` are the names that stand for one, with `#` before a place."""
        super().__init__(text, language)
        self.multisets = multisets

    def whole_multiset(self) -> Expr:
        return self._ended(self._multiset(0))

    def _operand(self, depth: int) -> Expr:
        if self._took("Card"):
            return call("card", self._bracketed(lambda: self._multiset(depth)))
        if self._took("CN"):
            return call("cn", self._bracketed(self._colour))
        ahead = self.left[-2][0] if len(self.left) > 1 else ""
        if self._next() != "@" and ahead not in (*_STEPS, "in", "!in"):
            return super()._operand(depth)
        colour = self._colour()
        if self._took("!in"):
            return call("not", call("in", colour, self._set()))
        return call("in", colour, self._set()) if self._took("in") else colour

    def _bracketed(self, inner: Callable[[], Expr]) -> Expr:
        self._expect("[")
        tree = inner()
        self._expect("]")
        return tree

    def _word(self, sort: str = "word") -> str:
        if not self.left or self.left[-1].lastgroup != sort:
            raise self._unexpected()
        return self.left.pop()[0]

    def _colour(self) -> Expr:
        """Within a filter, `@C[k]` is the colour at the position k, from 0, among those of the class C."""
        tree: Expr
        if self._took("@"):
            word = self._word() if self.left and self.left[-1].lastgroup == "word" else ""
            position = (
                self._bracketed(lambda: Number(float(self._word("number")))) if self._next() == "[" else ZERO
            )
            tree = Name(f"@{word}", (position,))
        else:
            tree = Name(self._word())
        while self._next() in _STEPS:
            tree = Apply(self.left.pop()[0], (tree,))
        return tree

    def _set(self) -> Expr:
        return call("subclass", self._bracketed(self._colour)) if self._took("Subclass") else self._colour()

    def _signed(self, op: str, item: Callable[[], Expr]) -> Expr:
        items = [item()]
        while (sign := self._next()) in ("+", "-") and self.left.pop():
            items.append(item() if sign == "+" else call("neg", item()))
        return Apply(op, tuple(items))

    def _multiset(self, depth: int) -> Expr:
        depth = self._deeper(depth + 1)
        return self._signed("multiset", lambda: self._term(depth))

    def _term(self, depth: int) -> Expr:
        """A `tuple` has its multiplicity, its condition, its filter and then its sets."""
        if "".join(self._next().split()) in self.multisets:
            return Name("".join(self.left.pop()[0].split()))
        if self._opens_multiset() and self._took("("):
            inner = self._multiset(depth)
            self._expect(")")
            return inner
        count: Expr = ONE
        if self.left and self.left[-1].lastgroup == "word" and not self.language.function(self._next()):
            ahead = self.left[-2][0] if len(self.left) > 1 else ""
            if ahead == "[" and self._next() not in ("Card", "CN"):  # a constant, and then a condition
                count = Name(self._word())
        if self._next() not in ("[", "<"):
            count = self._formula(self.language.levels.index(SIGN), depth)
        condition = self._test(depth)
        self._expect("<")
        sets = [self._signed("union", self._set)]
        while self._took(","):
            sets.append(self._signed("union", self._set))
        self._expect(">")
        return call("tuple", count, condition, self._test(depth), *sets)

    def _test(self, depth: int) -> Expr:
        return self._bracketed(lambda: self._formula(0, depth)) if self._next() == "[" else ONE

    def _opens_multiset(self) -> bool:
        """Whether the bracket ahead holds a multiset, and not a multiplicity."""
        round_ = square = 0
        for token in (found[0] for found in reversed(self.left)):
            round_ += (token == "(") - (token == ")")
            square += (token == "[") - (token == "]")
            if not round_ or token == "when":
                break
            if not square and (token == "<" or "".join(token.split()) in self.multisets):
                return True
        return False


# The meaning.

_MOST_TERMS = 10_000


class ColouredFormulas(Formulas):
    def __init__(
        self,
        language: Language,
        places: dict[str, str],
        constants: dict[str, str],
        reals: set[str],
        nodes: Element,
        variables: Mapping[str, str],
        new_name: Callable[[str], str],
    ) -> None:
        """`nodes` are those of the page, and `variables` has our name for each of the file's."""
        super().__init__(language, places, constants, reals)
        self.values: Mapping[str, float] = {}
        """Of the parameters, as far as they are known."""
        self._free_name = cache(lambda stem, *_: new_name(stem))
        self._family: Family | None = None
        self._filtered: Sequence[_Colour] = ()
        self._needed: list[Expr] = []
        self._opened: list[str] = []
        self._nesting = 0
        declared = by_key(nodes.all("color-class"), lambda element: element.need("name"))
        products = {name: e for name, e in declared.items() if "*" in e.need("definition")}
        self._classes = {name: self._class(e) for name, e in declared.items() if name not in products}
        self._subclasses = {s.name: (c, s) for c in self._classes.values() for s in c.subclasses if s.name}
        self._domains: dict[str, Domain] = {name: (of,) for name, of in self._classes.items()}
        for name, element in products.items():
            factors = element.get("definition").split("*")
            self._domains[name] = tuple(self._simple(factor.strip(), element) for factor in factors)
        self._variables = {
            e.get("name"): _Colour(self._simple(e.need("domain"), e), Name(variables[e.get("name")]))
            for e in nodes.all("color-var")
        }
        self._spelt, self.variable_names = variables, set(variables.values())
        coloured = {
            ("#" if e.tag == "place" else "") + e.get("name"): e for e in nodes.all("place", "constant")
        }
        self._multisets = {label: element for label, element in coloured.items() if element.get("domain")}
        self.domains = {
            places[k[1:]]: self._domain(e) for k, e in self._multisets.items() if e.tag == "place"
        }
        """Of the coloured places, by our names."""

    def _domain(self, element: Element) -> Domain:
        return element.look_up(element.get("domain"), self._domains, "colour class")

    def _simple(self, name: str, element: Element) -> _Class:
        if name in self._domains and name not in self._classes:
            raise element.error(f"`{name}` is a product of classes, but one class must stand here")
        return element.look_up(name, self._classes, "colour class")

    def _class(self, element: Element) -> _Class:
        found = _ORDER.match(element.get("definition"))
        assert found
        subclasses: list[_Subclass] = []
        for text in found[2].split("+"):
            if (part := _SUBCLASS.fullmatch(text)) is None:
                raise element.error(
                    f"cannot read `{text.strip()[:40]}` in the class `{element.get('name')}`;"
                    " write it as c{1..N} or {a, b}, with `is NAME` after a subclass"
                )
            listed = re.findall(r"\w+", part["list"] or "")
            ends = [part[end] or default for end, default in (("low", "1"), ("high", str(len(listed))))]
            low, high = (
                Number(float(e)) if e.isdecimal() else super(ColouredFormulas, self)._name(e, element)
                for e in ends
            )
            before = subclasses[-1].span.high if subclasses else ZERO
            span = Range(plus(before, 1), plus(before, length(Range(low, high))))
            subclasses.append(_Subclass(part["name"], span, listed, part["prefix"] or "", Range(low, high)))
        return _Class(element, bool({"circular", "ordered"} & set(found[1].split())), subclasses)

    def size_names(self) -> set[str]:
        return names_in(*(of.span.high for of in self._classes.values()))

    def numbering(self) -> list[str]:
        """A note on which colour has which index. It checks that the classes are sound."""
        told = []
        for of in self._classes.values():
            parts = []
            for subclass in of.subclasses:
                bounds = subclass.numbers.low, subclass.numbers.high
                low, high = (value_of(end, self.values) for end in bounds)
                if not (0 <= low <= high < 2**53 and low == int(low) and high == int(high)):
                    raise of.element.error(
                        f"the colours of `{of.name}` run from {low:g} to {high:g}; let them rise from 0 on"
                    )
                ends = dict.fromkeys(subclass.prefix + expression_text(end) for end in bounds)
                colours = ", ".join(subclass.listed) or " to ".join(ends)
                parts.append(colours + (f" ({subclass.name})" if subclass.name else ""))
            told.append(f"`{of.name}` has {', '.join(parts)}")
        return [f"colours become indices, counted from 1: {'; '.join(told)}"] if told else []

    # What a page's elements ask for.

    @contextmanager
    def within(self, family: Family) -> Iterator[None]:
        """The variables that are read meanwhile become indices of this transition, in the editor's order."""
        self._family, self._needed, family.once = family, [], self._free_name("once")
        yield
        self._family = None
        self._require(family, self._needed, True)
        ordered = (self._spelt[label] for label in sorted(self._spelt))
        family.variables = {name: family.variables[name] for name in ordered if name in family.variables}

    def read_guard(self, text: str, element: Element) -> None:
        """A variable that must be in a subclass runs over that alone."""
        family, tests = self._family, [self.parse(text, element)]
        assert family is not None
        while tests:
            match tests.pop(0):
                case Apply("and", parts):
                    tests[:0] = parts
                case Apply("in", (Name(label), Name(name))) if self._narrows(label, name, element):
                    family.variables[self._spelt[label]] = self._subclasses[name][1].span
                case test:
                    binds = not names_in(test).isdisjoint(self._variables)
                    self._require(family, [self._converted(test, True, element, False)], binds)

    def _narrows(self, label: str, name: str, element: Element) -> bool:
        if not (label in self._variables and name in self._subclasses and self._family):
            return False
        of = self._colour(Name(label), element).of
        return of is self._subclasses[name][0] and self._family.variables[self._spelt[label]] == of.span

    def _require(self, family: Family, tests: Sequence[Expr], binds: bool) -> None:
        """`binds` says that the tests are of the binding. If they read the marking too, they are guards."""
        for test in tests:
            fixed = binds and names_in(test).isdisjoint(self.places.values())
            kept = family.allowed if fixed else family.guards
            if test not in kept:
                kept.append(test)

    def marking(self, place: Element) -> Multiset:
        return self.multiset(place.get("marking", "0"), self._domain(place), place)

    def multiset(self, text: str, domain: Domain, element: Element) -> Multiset:
        if text.isdecimal() and int(text):
            example = ", ".join(["All" if element.tag != "arc" else "x"] * len(domain))
            raise element.error(
                f"the tokens here have colours, so `{text[:20]}` needs a tuple, as in 2<{example}>"
            )
        return self._multiset(
            Apply("multiset", ()) if text == "0" else self._parsed(text, element), domain, element
        )

    def parse(self, text: str, element: Element) -> Expr:
        with element.blamed():
            return _Parser(text, self.language, self._multisets).whole()

    def _parsed(self, text: str, element: Element) -> Expr:
        with element.blamed():
            return _Parser(text, self.language, self._multisets).whole_multiset()

    # Numbers and tests.

    def _converted(self, tree: Expr, whole: bool, element: Element, density: bool) -> Expr:
        match tree:
            case Name("x") if density:
                return tree
            case Name(label) if "".join(label.split()) in self._multisets and label.startswith("#"):
                return call("sum", Name(self.places[label[1:].strip()], (), element.location))
            case Apply("card", (tokens,)):
                self._nesting += 1
                size = self._multiset(tokens, self._domain_of(tokens, element), element).size()
                self._nesting -= 1
                return size
            case Apply("cn", (colour,)):
                return self._existing(colour, element).position
            case Apply("in", (colour, members)):
                found = self._existing(colour, element)
                return _holds(self._set(members, found.of, element), found.position, found.of)
            case Apply(op, (left, right)) if op in COMPARISONS and any(map(self._is_colour, tree.args)):
                a = self._colour(left, element)
                b = self._of_class(self._colour(right, element), a.of, right, element)
                return both(a.exists, b.exists, compared(op, a.position, b.position))
        if self._is_colour(tree):
            label = _label(tree)
            raise element.error(
                f"`{label}` is a colour, where a number must stand; write CN[{label}] for its index"
            )
        return super()._converted(tree, whole, element, density)

    def _is_integer(self, tree: Expr) -> bool:
        return (isinstance(tree, Apply) and tree.op in ("card", "cn")) or super()._is_integer(tree)

    # Colours.

    def _is_colour(self, tree: Expr) -> bool:
        if not isinstance(tree, Name):
            return isinstance(tree, Apply) and tree.op in _STEPS
        label = tree.name
        return label not in self.constants and (
            label.startswith("@") or label in self._variables or self._named(label) is not None
        )

    def _named(self, label: str) -> _Colour | None:
        for of in self._classes.values():
            for subclass in of.subclasses:
                before, (low, high) = (
                    plus(subclass.span.low, -1),
                    (subclass.numbers.low, subclass.numbers.high),
                )
                if label in subclass.listed:
                    return _Colour(of, plus(subclass.span.low, subclass.listed.index(label)))
                digits = label.removeprefix(subclass.prefix)
                if subclass.listed or not (label.startswith(subclass.prefix) and digits.isdecimal()):
                    continue
                number = Number(float(digits))
                there = both(compared("<=", low, number), compared("<=", number, high))
                if not names_in(there) <= self.values.keys() or value_of(there, self.values):
                    # In a sweep that leaves it out, it must not become a colour of another subclass.
                    index = plus(before, length(Range(low, number)))
                    return _Colour(of, where(there, index) if len(of.subclasses) > 1 else index)
        return None

    def _colour(self, tree: Expr, element: Element) -> _Colour:
        if isinstance(tree, Apply) and tree.op in _STEPS:
            steps = []
            while isinstance(tree, Apply):
                steps.append(_STEPS[tree.op])
                tree = tree.args[0]
            return _stepped(self._colour(tree, element), steps[::-1])
        label = _label(tree)
        if isinstance(tree, Name) and label.startswith("@"):
            return self._in_filter(tree, element)
        if label in self._variables:
            if self._family is None:
                raise element.error(f"the variable `{label}` can only stand in a transition or on its arcs")
            colour = self._variables[label]
            self._family.variables.setdefault(self._spelt[label], colour.of.span)
            return colour
        if not isinstance(tree, Name) or (named := self._named(label)) is None:
            listed = (
                c for of in self._classes.values() for subclass in of.subclasses for c in subclass.listed
            )
            hint = did_you_mean(label, [*self._variables, *self._subclasses, *listed])
            raise element.error(f"`{label[:40]}` is no colour or colour variable{hint or '; declare it'}")
        return named

    def _in_filter(self, tree: Name, element: Element) -> _Colour:
        among = [colour for colour in self._filtered if tree.name in ("@", f"@{colour.of.name}")]
        position = value_of(tree.indices[0], {})
        if position not in range(len(among)):
            problem = (
                "is no position of this tuple" if self._filtered else "can only stand in a tuple's filter"
            )
            raise element.error(f"`{tree.name}[{position:g}]` {problem}; correct it")
        return among[int(position)]

    def _existing(self, tree: Expr, element: Element) -> _Colour:
        """A binding for which it does not exist is left out."""
        colour = self._colour(tree, element)
        if colour.exists != ONE and (self._family is None or "@" in _label(tree)):
            raise element.error(
                f"`{_label(tree)}` may have no neighbour; make the class `{colour.of.name}` circular"
            )
        self._needed.append(colour.exists)
        return colour

    def _of_class(self, colour: _Colour, of: _Class, tree: Expr, element: Element) -> _Colour:
        if colour.of is not of:
            raise element.error(
                f"`{_label(tree)}` is of the class `{colour.of.name}`, where `{of.name}` must stand"
            )
        return colour

    # Sets of colours, and multisets of tuples.

    def _class_of(self, tree: Expr, element: Element) -> _Class | None:
        """Of a set. `All` has none."""
        if isinstance(tree, Apply) and tree.op not in _STEPS:
            return next(filter(None, (self._class_of(part, element) for part in tree.args)), None)
        if (label := _label(tree)) == "All" or label in self._classes:
            return self._classes.get(label)
        return self._subclasses[label][0] if label in self._subclasses else self._colour(tree, element).of

    def _set(self, tree: Expr, of: _Class, element: Element) -> _Set:
        match tree:
            case Apply("union", (only,)):
                return self._set(only, of, element)
            case Apply("union", parts):
                signed = [
                    (p.args[0], False) if isinstance(p, Apply) and p.op == "neg" else (p, True) for p in parts
                ]
                return _united([(self._set(part, of, element), added) for part, added in signed], of)
        self._of_class(_Colour(self._class_of(tree, element) or of, ZERO), of, tree, element)
        match tree:
            case Apply("subclass", (colour,)):
                own, spans = (
                    self._existing(colour, element).position,
                    [subclass.span for subclass in of.subclasses],
                )
                return _Set(
                    of.span,
                    lambda i: either(*(both(inside(own, s, of.span), inside(i, s, of.span)) for s in spans)),
                )
            case Name(label) if label == "All" or label in self._classes:
                return _Set(of.span)
            case Name(label) if label in self._subclasses:
                return _Set(self._subclasses[label][1].span)
        index = self._existing(tree, element).position
        return _Set(Range(index, index))

    def _domain_of(self, tokens: Expr, element: Element) -> Domain:
        """Within `Card`, from the first term that shows it."""
        waiting = [tokens]
        while waiting:
            match waiting.pop(0):
                case Name(label):
                    return self._domain(self._multisets[label])
                case Apply("tuple", (_, _, _, *sets)):
                    if all(classes := [self._class_of(part, element) for part in sets]):
                        return tuple(filter(None, classes))
                case Apply(_, parts):
                    waiting[:0] = parts
        raise element.error("within Card, `All` has no class; write the name of the class in its place")

    def _multiset(self, tree: Expr, domain: Domain, element: Element) -> Multiset:
        stems = ("ijk"[position % 3] for position in range(len(domain)))
        names = (self._free_name(stem, position, self._nesting) for position, stem in enumerate(stems))
        return Multiset(
            tuple(zip(names, (of.span for of in domain), strict=True)), self._terms(tree, domain, element)
        )

    def _terms(self, tree: Expr, domain: Domain, element: Element) -> tuple[Term, ...]:
        if isinstance(tree, Name):
            return self._terms_named(tree.name, domain, element)
        assert isinstance(tree, Apply)
        if tree.op == "tuple":
            return (self._tuple(tree, domain, element),)
        terms: list[Term] = []
        for part in tree.args:
            terms += self._terms(part, domain, element)
            if len(terms) > _MOST_TERMS:
                raise element.error(f"a multiset has over {_MOST_TERMS:,} terms; simplify it")
        return tuple(term._replace(added=term.added != (tree.op == "neg")) for term in terms)

    def _terms_named(self, label: str, domain: Domain, element: Element) -> tuple[Term, ...]:
        holder = self._multisets[label]
        if self._domain(holder) != domain:
            wanted = " * ".join(of.name for of in domain)
            raise element.error(
                f"`{label}` has the domain `{holder.get('domain')}`, where `{wanted}` must stand"
            )
        if holder.tag == "place":
            return (Term(tuple(of.span for of in domain), lambda at: Name(self.places[label[1:]], at)),)
        if label in self._opened or len(self._opened) > MAX_NESTING // 4:
            raise holder.error(
                f"the value of `{label}` depends on itself, or on too long a chain; shorten it"
            )
        self._opened.append(label)
        terms = self._terms(self._parsed(holder.need("value"), holder), domain, holder)
        self._opened.pop()
        return terms

    def _tuple(self, tree: Apply, domain: Domain, element: Element) -> Term:
        multiplicity, condition, filter_, *parts = tree.args
        if len(parts) != len(domain):
            wanted = " * ".join(of.name for of in domain)
            raise element.error(
                f"a tuple has {len(parts)} colour(s), but its domain is `{wanted}`; correct it"
            )
        test, before, nesting = (
            self._converted(condition, True, element, False),
            len(self._needed),
            self._nesting,
        )
        count = self._converted(multiplicity, True, element, False)
        sets = [self._set(part, of, element) for part, of in zip(parts, domain, strict=True)]
        family = self._family

        def kept(indices: Indices) -> Expr:
            outer = self._filtered, self._family, self._nesting
            self._filtered = [_Colour(*pair) for pair in zip(domain, indices, strict=True)]
            self._family, self._nesting = family, nesting
            found = self._converted(filter_, True, element, False)
            self._filtered, self._family, self._nesting = outer
            return both(*(members.test(index) for members, index in zip(sets, indices, strict=True)), found)

        kept(tuple(members.span.low for members in sets))  # which finds its variables, and its errors
        box, there = tuple(members.span for members in sets), both(*self._needed[before:])
        self._needed[before:] = [either(negated(test), there)]
        if ONE not in (test, there):  # a tuple that its condition rules out must still name a place
            box = tuple(Range(*[call("if", there, s.low, 1)] * 2) if s.low == s.high else s for s in box)
        return Term(box, lambda at: where(both(test, kept(at)), count))


def _label(tree: Expr) -> str:
    """The name in a colour or a set, for messages."""
    return next((node.name for node in nodes(tree) if isinstance(node, Name)), "this number")


def _stepped(colour: _Colour, steps: Sequence[int]) -> _Colour:
    of, index, exists = colour
    if of.circular:
        moved = call("%", plus(index, sum(steps) - 1), of.span.high)
        return _Colour(of, plus(moved if names_in(moved) else Number(value_of(moved, {})), 1))
    offsets = [sum(steps[:k]) for k in range(len(steps) + 1)]
    low = compared(">", index, Number(float(-min(offsets)))) if min(offsets) else ONE
    high = compared("<=", plus(index, max(offsets)), of.span.high) if max(offsets) else ONE
    return _Colour(of, plus(index, offsets[-1]), both(exists, low, high))


def _holds(members: _Set, index: Expr, of: _Class) -> Expr:
    return both(inside(index, members.span, of.span), members.test(index))


def _united(parts: Sequence[tuple[_Set, bool]], of: _Class) -> _Set:
    """Sets that are added or taken away, from the left. A colour is in the result once at most."""
    first = parts[0][0]
    shrinks = not any(added for _, added in parts[1:])

    def test(index: Expr) -> Expr:
        found = first.test(index) if shrinks else _holds(first, index, of)
        for members, added in parts[1:]:
            holds = _holds(members, index, of)
            found = either(found, holds) if added else both(found, negated(holds))
        return found

    return _Set(first.span if shrinks else of.span, test)

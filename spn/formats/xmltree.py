"""XML as a small tree whose elements know their lines. Entities are refused."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar
from xml.sax import ContentHandler, SAXParseException

from defusedxml import DefusedXmlException
from defusedxml.expatreader import create_parser

from spn.support.errors import LimitError, Location, SpnError, did_you_mean

Found = TypeVar("Found")

MAX_DEPTH = 100
MAX_ELEMENTS = 500_000

_LOOKS = re.compile(r"xmlns(:.*)?|xsi:.*|xml:.*|(.*[-_])?[xy]|width|height|.*-color|.*(position|Offset)[XY]")
_DECLARATION = re.compile(r"\A(\s*)<\?xml\s[^>]*\?>")


@dataclass(eq=False, slots=True)
class Element:
    tag: str
    """Without its name space."""
    attributes: Mapping[str, str]
    location: Location
    children: list[Element] = field(default_factory=list)
    text: str = ""

    def get(self, name: str, default: str = "") -> str:
        """An empty attribute counts as absent."""
        return self.attributes.get(name, "").strip() or default

    def need(self, name: str) -> str:
        if not self.get(name):
            raise self.error(f"this <{self.tag}> has no `{name}`; give it one")
        return self.get(name)

    def all(self, *tags: str) -> list[Element]:
        return [child for child in self.children if child.tag in tags]

    def first(self, tag: str) -> Element | None:
        return next((child for child in self.children if child.tag == tag), None)

    def below(self, *path: str) -> Iterator[Element]:
        for child in self.all(path[0]):
            yield from child.below(*path[1:]) if path[1:] else (child,)

    def allow(self, tags: Collection[str]) -> None:
        for child in self.children:
            if child.tag not in tags:
                hint = did_you_mean(child.tag, tags) or "; remove it if it does not affect the net"
                raise child.error(f"<{child.tag}> in a <{self.tag}> is not supported{hint}")

    def allow_attributes(self, names: Collection[str]) -> None:
        """Name spaces, positions, sizes and colours are allowed everywhere."""
        for name in self.attributes:
            if name not in names and not _LOOKS.fullmatch(name):
                hint = did_you_mean(name, names) or "; remove it if it does not affect the net"
                raise self.error(f"the attribute `{name[:40]}` of a <{self.tag}> is not supported{hint}")

    def number(self, text: str) -> float:
        """A finite one, from some text of this element."""
        with suppress(ValueError):
            if math.isfinite(float(text)) and "_" not in text:
                return float(text)
        raise self.error(f"expected a number such as 2.5, not `{text[:40]}`")

    def look_up(self, key: str, known: Mapping[str, Found], sort: str) -> Found:
        """What a name in this element stands for."""
        if key not in known:
            hint = did_you_mean(key, known) or "; declare it, or correct the name"
            raise self.error(f"unknown {sort} `{key[:60]}`{hint}")
        return known[key]

    def error(self, message: str) -> SpnError:
        return SpnError(message, self.location)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Gives its line to an error."""
        try:
            yield
        except SpnError as error:
            raise type(error)(error.message, self.location) from None


def by_key(elements: Iterable[Element], key_of: Callable[[Element], str]) -> dict[str, Element]:
    found: dict[str, Element] = {}
    for element in elements:
        if found.setdefault(key := key_of(element), element) is not element:
            first = found[key].location.line
            raise element.error(f"`{key[:60]}` is declared twice, first on line {first}; rename one")
    return found


def parse_xml(text: str, file: str) -> Element:
    # The text is decoded already, so its declaration would only mislead the parser.
    text = _DECLARATION.sub(lambda found: "\n" * found[0].count("\n"), text)
    parser = create_parser()
    builder = _Builder(parser, file)
    parser.setContentHandler(builder)
    try:
        parser.feed(text)
        parser.close()
    except SAXParseException as error:
        where = Location(file, error.getLineNumber() or 0, (error.getColumnNumber() or 0) + 1, text)
        raise SpnError(f"malformed XML: {error.getMessage()}; mend it, or save it again", where) from None
    except DefusedXmlException:
        message = "XML entities and external references are refused; remove the <!DOCTYPE>"
        raise SpnError(message, Location(file, parser.getLineNumber())) from None
    return builder.open[0].children[0]


class _Builder(ContentHandler):
    def __init__(self, parser: Any, file: str) -> None:
        super().__init__()
        self.parser, self.file, self.count = parser, file, 0
        self.open = [Element("", {}, Location(file))]
        self.texts: list[list[str]] = [[]]

    def startElement(self, name: str, attrs: Any) -> None:
        element = Element(
            name.rpartition(":")[2], dict(attrs), Location(self.file, self.parser.getLineNumber())
        )
        self.count += 1
        if self.count > MAX_ELEMENTS or len(self.open) > MAX_DEPTH:
            limit = f"{MAX_ELEMENTS:,} elements, nested {MAX_DEPTH} deep"
            raise LimitError(f"the XML passes the limit of {limit}; keep only the net", element.location)
        self.open[-1].children.append(element)
        self.open.append(element)
        self.texts.append([])

    def characters(self, content: str) -> None:
        self.texts[-1].append(content)

    def endElement(self, name: str) -> None:
        self.open.pop().text = "".join(self.texts.pop()).strip()

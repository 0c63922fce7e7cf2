"""Telling the format of a file to read by its content, and of one to write by its ending."""

from __future__ import annotations

import re
from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple

from spn.formats.settings import Settings
from spn.net.model import Net, Params
from spn.support.errors import Location, SpnError
from spn.support.limits import Limits

# Naming the files of other tools that we do not read, with what to do about each.


class _Format(NamedTuple):
    title: str
    sign: str
    """A pattern for the start of a line, which no `.spn` file has even with a slip in it."""
    advice: str


_BY_HAND = "write it as .spn"
_AS_CHAIN = f"check it with PRISM or Storm, or {_BY_HAND}, with a place for each variable"
_FROM_SNOOPY = "export it from Snoopy as PNML and give the rates with --default-rate and --set"
_TIMENET = _Format("a TimeNET model", r"NET_TYPE:\s", f"{_BY_HAND}, with `gen` for its general transitions")

_TEXTS = (
    _Format("a JANI model", r'"jani-version"\s*:', _AS_CHAIN),
    _Format("a PRISM model", r"(.*;\s*)?endmodule\s*(//.*)?$|module\s+\w+\s+\w+\s*:\s*(\[|bool)", _AS_CHAIN),
    _Format("a Markov chain in Storm's DRN format", r"@type:\s", "check it with Storm, or give spn its net"),
    _Format(
        "a TINA net",
        r"tr\s+(\w[\w']*|\{.*?\})\s.*->|pl\s+\S+\s.*\([0-9]+[KM]?\)|[pt] [0-9]+\.[0-9]+ [0-9]+\.[0-9]+ \S",
        f"its intervals have no distributions, so {_BY_HAND} and choose a delay for each",
    ),
    _Format(
        "an ANDL net, from Snoopy or Marcie",
        r"(col)?(g?s|x?s?|c|q|h)pn\s*\[[^\]\n]*\]\s*(\{|$)|places\s*:\s*(discrete\s*:\s*)?$",
        f"{_FROM_SNOOPY}, or {_BY_HAND}",
    ),
    _Format(
        "a CSPL program for SPNP",
        r'#\s*include\s*["<]user\.h|(place|rateval|[iohm]+arc)\s*\(\s*"',
        f"{_BY_HAND}, with a line for each place and transition",
    ),
    _TIMENET,
)
_ROOTS = {
    "Snoopy": _Format("a Snoopy net", "", f"{_FROM_SNOOPY}, or {_BY_HAND}"),
    "workspaceElements": _Format("a coloured net from CPN Tools", "", f"unfold it and {_BY_HAND}"),
}
_LONGEST_LINE = 2000  # so that no pattern is slow


def refuse_text(text: str, file: str) -> None:
    """For a text that failed to parse as `.spn`. It returns if the text is of no known format."""
    is_json = text.lstrip().startswith("{")  # which is often one long line
    lines = [
        line.strip()[:_LONGEST_LINE] for line in (re.split("[{,]", text) if is_json else text.splitlines())
    ]
    for known in _TEXTS:
        if any(map(re.compile(known.sign).match, lines)):
            raise _refusal(known, file) from None


def _refusal(known: _Format, file: str) -> SpnError:
    return SpnError(f"this is {known.title}, which spn does not read; {known.advice}", Location(file))


# Recognising another tool's file by its content.

MAX_FILE_BYTES = 16 * 2**20

# By root element, the modules whose `Reader` imports the file.
_READERS = {"tpn-editor": "oris", "project": "greatspn.reader", "pnml": "pnml.reader"}


_CLASSIC = re.compile(r"\s*\|[0-9]")


def is_foreign(text: str) -> bool:
    """Whether it starts as XML does, or as GreatSPN's .net and .def files do."""
    return text.lstrip().startswith("<") or bool(_CLASSIC.match(text))


def imported(text: str, file: str, settings: Settings) -> tuple[Net, list[str]]:
    """The net, and notes on what had to change."""
    if _CLASSIC.match(text):
        from spn.formats.greatspn import classic

        net, notes = classic.imported(text, file, settings, MAX_FILE_BYTES)
    else:
        net, notes = _from_xml(text, file, settings)
    net._looks = net._looks._replace(notes=tuple(notes))  # for the reports of what is computed from it
    return net, notes


def _from_xml(text: str, file: str, settings: Settings) -> tuple[Net, list[str]]:
    from spn.formats.xmltree import parse_xml

    root = parse_xml(text, file)
    if root.tag == "net" and "timenet" in " ".join(root.attributes.values()).lower():
        raise _refusal(_TIMENET, file)
    if root.tag in _ROOTS:
        raise _refusal(_ROOTS[root.tag], file)
    if root.tag not in _READERS:
        problem = f"XML that starts with <{root.tag[:40]}> is no known format"
        raise root.error(f"{problem}; use ORIS, GreatSPN or PNML")
    return import_module(f"spn.formats.{_READERS[root.tag]}").Reader(root, settings).finished()


# Choosing the writer for an output file.

Writer = Callable[[Net, Params | None, Limits, list[str]], str]
"""Gives the text of the file, and appends to the notes."""

# By ending, the module and name of a Writer. It is imported when it is chosen.
_WRITERS = {
    "spn": ("spn_text", "write"),
    "pnml": ("pnml.writer", "write_iso"),
    "xml": ("pnml.writer", "write_pipe"),
    "pnpro": ("greatspn.writer", "write"),
    "prism": ("prism", "write_prism"),
    "sm": ("prism", "write_prism"),
    "drn": ("prism", "write_drn"),
}


def writer_for(output: str) -> Writer:
    found = _WRITERS.get(output.rpartition(".")[2].lower())
    if found is None:
        endings = ", ".join(f".{ending}" for ending in _WRITERS)
        raise SpnError(f"cannot tell a format from `{output}`; end it in one of {endings}")
    return getattr(import_module(f"spn.formats.{found[0]}"), found[1])

"""Recognising another tool's file by its content."""

from __future__ import annotations

from importlib import import_module

from spn.formats.settings import Settings
from spn.formats.unread import xml_refusal
from spn.net.model import Net

MAX_FILE_BYTES = 16 * 2**20

# By root element, the modules whose function `read` imports the file.
_READERS = {"tpn-editor": "oris.reader", "project": "greatspn.reader", "pnml": "pnml.reader"}


def imported(text: str, file: str, settings: Settings) -> tuple[Net, list[str]]:
    """The net, and notes on what had to change."""
    from spn.formats.xmltree import parse_xml

    root = parse_xml(text, file)
    if root.tag not in _READERS:
        raise xml_refusal(root.tag, " ".join(root.attributes.values()), file) or root.fault(
            f"XML that starts with <{root.tag[:40]}> is no known format; use ORIS, GreatSPN or PNML"
        )
    return import_module(f"spn.formats.{_READERS[root.tag]}").read(root, settings)

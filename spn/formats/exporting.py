"""Choosing the writer for an output file."""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module

from spn.net.model import Net, Params
from spn.support.errors import SpnError
from spn.support.limits import Limits

Writer = Callable[[Net, Params | None, Limits, list[str]], str]
"""Gives the text of the file, and appends to the notes."""

# The modules whose function `write` is a Writer. One is imported when it is chosen.
_WRITERS = {
    "spn": "spn_text",
    "pnml": "pnml.writer",
    "xml": "pnml.writer",
    "pnpro": "greatspn.writer",
    "prism": "prism.model",
    "sm": "prism.model",
    "drn": "prism.drn",
}


def writer_for(output: str) -> Writer:
    module = _WRITERS.get(output.rpartition(".")[2].lower())
    if module is None:
        raise SpnError(f"cannot tell a format from `{output}`; end it in .spn, .pnml, .pnpro, .prism or .drn")
    return import_module(f"spn.formats.{module}").write

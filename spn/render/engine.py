"""Running the Graphviz that pygraphviz carries.

It runs in a process of its own, which Ctrl-C and a time limit can stop, and which is told where
matplotlib keeps its fonts, so that text is drawn on a machine that has none.
"""

from __future__ import annotations

import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from html import escape
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from spn.support.errors import LimitError, SpnError

FONT = "STIXGeneral,Times New Roman,Times,serif"
MAX_SECONDS = 60

_PNG_DPI, _PNG_INCHES = 200, 40
_ZOOM = 4
_LENGTHS = re.compile(
    r'\b(pos|bb|xlp|lp|width|height|fontsize|penwidth|arrowsize|pad|margin|nodesep|ranksep|POINT-SIZE)=("[^"]*"|[\d.]+)'
)
_WORKER = """
import json, sys
from pygraphviz import AGraph
for number, (source, program, form) in enumerate(json.load(sys.stdin)):
    picture = AGraph(string=source).draw(format=form, prog=program)
    with open(f"{sys.argv[1]}/{number}", "wb") as file:
        file.write(picture)
"""
_FONT_SETTINGS = """<fontconfig>
<dir>{fonts}</dir>
<include ignore_missing="yes">{system}</include>
<cachedir prefix="xdg">fontconfig</cachedir>
<selectfont><rejectfont><glob>*/LastResort*</glob><glob>*/cm*10.ttf</glob></rejectfont></selectfont>
</fontconfig>"""


class Job(NamedTuple):
    source: str
    program: str
    """`dot` lays a graph out, and `nop2` takes the positions that it has."""
    form: str


def run(jobs: Sequence[Job]) -> list[bytes]:
    with tempfile.TemporaryDirectory(prefix="spn-") as folder:
        settings = Path(folder, "fonts.conf")
        settings.write_text(_font_settings(), encoding="utf-8")
        try:
            done = subprocess.run(
                [sys.executable, "-P", "-c", _WORKER, folder],
                input=json.dumps(jobs).encode(),
                capture_output=True,
                timeout=MAX_SECONDS,
                env=os.environ | {"FONTCONFIG_FILE": str(settings)},
            )
        except subprocess.TimeoutExpired:
            raise LimitError(
                f"the layout took over {MAX_SECONDS} s; draw a smaller net with --set, or write a .dot file"
            ) from None
        if done.returncode:
            reason = done.stderr.decode(errors="replace").strip().rpartition("\n")[2][:200] or "it stopped"
            raise SpnError(f"Graphviz could not draw this ({reason}); write a .dot file instead")
        return [Path(folder, str(number)).read_bytes() for number in range(len(jobs))]


def evenly_spaced(source: str, form: str) -> str:
    """For PNG and PDF, Graphviz puts letters on a coarse grid; so draw large, and scale the picture down."""

    def zoomed(setting: re.Match[str]) -> str:
        return re.sub(r"\d[\d.]*", lambda number: f"{float(number[0]) * _ZOOM:.4f}", setting[0])

    scale = f"dpi={_PNG_DPI / _ZOOM} size={_PNG_INCHES * _ZOOM}" if form == "png" else f"dpi={72 / _ZOOM}"
    return _LENGTHS.sub(zoomed, source).rstrip().removesuffix("}") + f"graph [{scale}]}}"


def _font_settings() -> str:
    package = find_spec("matplotlib")
    fonts = Path((package and package.origin) or "").parent / "mpl-data" / "fonts" / "ttf"
    system = os.environ.get("FONTCONFIG_FILE") or "/etc/fonts/fonts.conf"
    return _FONT_SETTINGS.format(fonts=escape(str(fonts)), system=escape(system))

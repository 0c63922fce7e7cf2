"""`spn.explore`: one self-contained page on which a net can be played and watched.

The page knows no firing rule. It holds the reachability graph, up to a limit, and the solved curves.
"""

from __future__ import annotations

import json
import os
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from hashlib import sha256
from html import escape
from importlib.resources import files
from numbers import Integral
from string import Template
from typing import Any

import numpy as np

from spn.inspection.playable import playable_svg
from spn.inspection.watching import watched
from spn.net.flat import FlatNet
from spn.net.model import Net, Params, flatten, looks_of
from spn.render.drawing import check_size
from spn.render.layout import laid_out
from spn.render.notation import sketch
from spn.render.tables import sentence_html
from spn.solvers.distributions.laws import law_of
from spn.solvers.times import Times, checked_times
from spn.statespace import reachability
from spn.statespace.program import compile_net
from spn.support.errors import LimitError, SpnError
from spn.support.files import PathLike, write_atomically
from spn.support.limits import Limits

MAX_MARKINGS, MAX_TIMES = 100_000, 2000
_MOST_CELLS = 5_000_000  # markings times places: a page of some 15 MB


@dataclass(frozen=True, repr=False)
class Page:
    """From `spn.explore`. It displays itself in a notebook."""

    html: str
    notes: tuple[str, ...]

    def save(self, output: PathLike) -> None:
        _check_ending(output)
        write_atomically(output, self.html)

    def _repr_html_(self) -> str:
        frame = 'sandbox="allow-scripts" style="width:100%;height:720px;border:0" title="A Petri net to play"'
        return f'<iframe {frame} srcdoc="{escape(self.html)}"></iframe>'

    def __repr__(self) -> str:
        return f"<Page: {len(self.html):,} characters of HTML>"


def explore(
    net: Net,
    output: PathLike | None = None,
    *,
    times: Times = None,
    params: Params | None = None,
    markings: int = 5000,
) -> Page:
    """Make a page on which to fire transitions by hand, and to watch the mean tokens over time.

    `output` is an .html file to write. The page holds the `markings` nearest the start. `times` are the stops
    of its slider. One time gives round stops up to it, and by default they span the change. `params`
    overrides parameters by name. A notebook shows the `Page`.

    >>> "<svg" in spn.explore(spn.load("tmr"), "tmr.html").html
    True
    """
    if output is not None:
        _check_ending(output)
    if not (isinstance(markings, Integral) and 1 <= markings <= MAX_MARKINGS):
        raise SpnError(f"a page holds from 1 to {MAX_MARKINGS:,} markings, not {markings!r}")
    if len(asked := np.unique(checked_times(times))) > MAX_TIMES:
        raise LimitError(f"the slider has {MAX_TIMES:,} stops at most; ask for fewer times")
    flat, looks = flatten(net, params), looks_of(net)
    content = sketch(flat, symbolic=False, looks=looks)
    check_size(len(content.nodes), len(content.links))
    notes: list[str] = []
    aside = ThreadPoolExecutor(1)  # Graphviz has its own process, so it can work while the net is solved
    layout = aside.submit(laid_out, content, None)
    aside.shutdown(wait=False)
    data = _game(flat, min(int(markings), _MOST_CELLS // max(1, len(flat.places))), notes)
    data["solved"], curves = (None, "") if looks.untimed else watched(net, params, asked, notes)
    style, script, frame = (
        (files(__package__) / "page" / name).read_text("utf-8")
        for name in ("style.css", "play.js", "frame.html")
    )
    html = Template(frame).substitute(
        title=escape(flat.name or "A Petri net"),
        digest=b64encode(sha256(script.encode()).digest()).decode(),
        style=style,
        script=script,
        diagram=playable_svg(layout.result()),
        curves=curves,
        notes="".join(f"<li>{sentence_html(note)}</li>" for note in notes),
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
    )
    page = Page(html, tuple(notes))
    if output is not None:
        page.save(output)
    return page


def _check_ending(output: PathLike) -> None:
    if not os.fspath(output).lower().endswith((".html", ".htm")):
        raise SpnError(f"the page is HTML, but {os.fspath(output)} promises another format; end it in .html")


def _game(net: FlatNet, most: int, notes: list[str]) -> dict[str, Any]:
    """A marking's moves are null where the graph was cut."""
    graph = reachability.explore(compile_net(net), Limits(), labelled=True, most=most)
    assert graph.labels is not None
    odds, size = graph.intensities.copy(), min(graph.size, most)
    for timer in graph.program.timers:
        delay = net.delays[timer]
        odds[graph.labels == timer] = 1 / max(law_of(delay).median, 1e-100) if delay else 1.0
    size = min(size, graph.expanded)
    held = max(size, 1 + int(graph.targets[: graph.starts[size]].max(initial=0)))
    arcs = [
        [t, to, float(f"{x:.4g}")]
        for t, to, x in zip(graph.labels.tolist(), graph.targets.tolist(), odds, strict=True)
    ]
    moves = [arcs[graph.starts[k] : graph.starts[k + 1]] if k < size else None for k in range(held)]
    if held > size:
        notes.append(f"play stops beyond the {size:,} markings nearest the start; --markings allows more")
    if graph.program.timers:
        notes.append(
            "play ignores the ages of timers: any enabled one may fire, at odds of one over its median delay"
        )
    return {
        "places": net.places,
        "transitions": [t.name for t in net.transitions],
        "markings": graph.markings(slice(0, held)).tolist(),
        "vanishing": graph.vanishing[:size].astype(int).tolist(),
        "moves": moves,
    }

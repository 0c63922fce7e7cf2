"""Making and saving matplotlib figures, without pyplot's global state."""

from __future__ import annotations

import io
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from spn.support.errors import SpnError
from spn.support.files import PathLike, write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = ("svg", "png", "pdf")
_STYLE: Any = {
    "text.parse_math": False,  # names are text, whatever `$` they hold
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.alpha": 0.3,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "savefig.dpi": 150,
}


def plot_format(path: PathLike) -> str:
    """Call it before long work, so that a wrong suffix is refused at once."""
    suffix = os.fspath(path).lower().rpartition(".")[2]
    if suffix not in _FORMATS:
        raise SpnError(f"cannot tell the format of the plot {os.fspath(path)}; end it in .svg, .png or .pdf")
    return suffix


@contextmanager
def figure(path: PathLike | None, width: float = 7.0, height: float = 4.2) -> Iterator[Figure]:
    """A figure to draw on, saved at the end if there is a path. Sizes are in inches."""
    import matplotlib
    from matplotlib.figure import Figure

    form = path and plot_format(path)
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas = Figure(figsize=(width, height), layout="constrained")
        # A notebook shows a figure by itself only once pyplot is loaded.
        vars(canvas)["_repr_png_"] = partial(_picture, canvas, "png")
        yield canvas
        if path and form:
            write_atomically(path, _picture(canvas, form))


def _picture(canvas: Figure, form: str) -> bytes:
    import matplotlib

    picture = io.BytesIO()
    with matplotlib.rc_context(_STYLE):
        canvas.savefig(picture, format=form)
    return picture.getvalue()

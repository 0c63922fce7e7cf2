"""What the page and the workbook of a result both hold, beside its tables."""

from __future__ import annotations

import os
import re
from typing import TYPE_CHECKING

from spn import __version__
from spn.net.model import looks_of
from spn.render.origin import input_table, model_text, parameter_table, sources
from spn.render.tables import Table
from spn.support.errors import SpnError

if TYPE_CHECKING:
    from spn.render.report import Report

MADE_BY = f"spn {__version__}"


class Document:
    def __init__(self, report: Report) -> None:
        origin, self.model = report._origin, report._model()
        self.study, self.notes = origin.study, list(report.notes)
        self.warnings = list(report._warnings())
        self.left_out: list[str] = []
        """What the file lacks, and why."""
        self.data = [input_table(table) for table in {table.file: table for table in origin.tables}.values()]
        self.text, self.parameters, inputs, files = "", None, dict(origin.inputs), []
        if self.model:
            files = [file for file in sources(self.model.net) if not file.startswith("<")]
            inputs = ({"model": files[-1]} if files else {}) | inputs
            self.text = model_text(self.model.net)
            self.notes += looks_of(self.model.net).notes
            try:
                self.parameters = parameter_table(self.model, report._varied())
            except SpnError as error:  # the net may be valid only at the values that a study tried
                self.left_out.append(f"the table of parameters is left out: {error.message}")
                inputs |= {name: f"{value:.15g}" for name, value in self.model.params.items()}
        paths = sorted({*origin.paths, *files}, key=len, reverse=True)
        self._paths = re.compile("|".join(re.escape(path) for path in paths if os.path.dirname(path)) or "$^")
        self.inputs = Table(["input", "value"], list(inputs.items()))
        own = [origin.model.net.name, *files[-1:]] if origin.model else origin.paths
        self.subject = self.private(next(filter(None, own), ""))
        """The name of the net, or of the first file."""

    def private(self, text: str) -> str:
        """With the names of the user's files in place of their paths. All text goes through here."""
        return self._paths.sub(lambda found: os.path.basename(found[0]), text)

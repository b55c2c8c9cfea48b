"""statsmodels' Summary and SimpleTable, with writers that keep labels literal.

Importing this module imports statsmodels, which is slow.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from statsmodels.iolib.summary import Summary as _Summary
from statsmodels.iolib.table import SimpleTable

from nlqmm._report.table import LATEX_GAP, Table, csv_lines, html_page, latex_page, wrap

_USUAL_WIDTH = 78
_PAGE_ROWS = 40


class SummaryTable(SimpleTable):
    """One table of a summary. ``data`` holds its cells as text."""

    def __init__(self, table: Table, width: int) -> None:
        columns = len(table.align)
        data = [[cell.text for cell in row] + [""] * (columns - len(row)) for row in table.rows]
        super().__init__(data, title=table.title)
        self.source, self._line_width = table, width

    def as_text(self, **options: Any) -> str:
        """Return the table as text."""
        return self._titled().to_text(self._line_width)

    def as_html(self, **options: Any) -> str:
        """Return the table as HTML."""
        return self._titled().to_html()

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        """Return the table as LaTeX."""
        table = self._titled()
        parts = [table]
        if len(table.rows) > _PAGE_ROWS:
            # A tabular cannot break, and would lose its last rows off the foot of the page.
            parts = [
                replace(table, blocks=[block[at : at + _PAGE_ROWS]])
                for block in table.blocks
                for at in range(0, len(block), _PAGE_ROWS)
            ]
        tabular = LATEX_GAP.join(part.to_latex() for part in parts)
        return latex_page([tabular], []) if center else tabular

    def as_csv(self, **options: Any) -> str:
        """Return the table as CSV."""
        return self._titled().to_csv()

    def _repr_html_(self, **options: Any) -> str:
        return html_page([self.as_html()], [])

    def _titled(self) -> Table:
        return replace(self.source, title=self.title or "")


class Summary(_Summary):
    """The summary of a fit. ``tables[0]`` describes the model, and ``tables[1]`` its coefficients.

    Print it, show it in a notebook, or call ``as_text``, ``as_html``, ``as_latex`` or ``as_csv``.
    """

    def __init__(self, tables: Sequence[Table], notes: Sequence[str]) -> None:
        super().__init__()
        self._line_width = max(_USUAL_WIDTH, *(table.width for table in tables))
        self.tables = [SummaryTable(table, self._line_width) for table in tables]
        if notes:
            numbered = (f"[{i}] {' '.join(note.splitlines())}" for i, note in enumerate(notes, 1))
            self.add_extra_txt(["Notes:", *numbered])

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Return the summary as text."""
        notes = ["\n    ".join(wrap(note, self._line_width - 4)) for note in self._notes()]
        parts = [table.as_text() for table in self.tables]
        return "\n\n".join([*parts, "\n".join(notes)] if notes else parts)

    def as_html(self) -> str:
        """Return the summary as HTML."""
        return html_page((table.as_html() for table in self.tables), self._notes())

    def as_latex(self) -> str:
        """Return the summary as LaTeX, which needs no package.

        Scripts other than Latin and Greek are left as they are, for XeLaTeX or LuaLaTeX.
        """
        return latex_page((table.as_latex_tabular(False) for table in self.tables), self._notes())

    def as_csv(self) -> str:
        """Return the summary as CSV. Text that a spreadsheet would run starts with ``'``."""
        parts = [table.as_csv() for table in self.tables]
        parts.append(csv_lines([note] for note in self._notes()))
        return "\n\n".join(filter(None, parts)) + "\n"

    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

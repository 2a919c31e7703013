"""Questions that take several runs to answer, and what a study hands over."""

from __future__ import annotations

import io
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDEST_TABLE = 400


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def markdown(self) -> str:
        """Aligned, so that it reads as well in a terminal."""
        from rich import box, console, table

        grid = table.Table(box=box.MARKDOWN)
        for index, name in enumerate(self.header):
            grid.add_column(name, justify="right" if index else "left")
        for row in self.rows:
            grid.add_row(*row)
        buffer = io.StringIO()
        plain = console.Console(
            file=buffer, width=_WIDEST_TABLE, color_system=None, markup=False, emoji=False
        )
        plain.print(grid)
        return f"{self.title}\n\n{buffer.getvalue().strip()}"


class Findings(NamedTuple):
    """Tables for people, data for scripts, and by file name the figures, which one rank draws."""

    tables: Sequence[Table]
    data: Mapping[str, Any]
    figures: Mapping[str, Callable[[], Figure]] = {}

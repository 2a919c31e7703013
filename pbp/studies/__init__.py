"""Questions that take several runs to answer, and what a study hands over."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from tabulate import tabulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def markdown(self) -> str:
        """Aligned, so that it reads as well in a terminal."""
        sides = ["left"] + ["right"] * (len(self.header) - 1)
        grid = tabulate(self.rows, self.header, "pipe", disable_numparse=True, colalign=sides)
        return f"{self.title}\n\n{grid}"


class Findings(NamedTuple):
    """Tables for people, data for scripts, and by file name the figures, which one rank draws."""

    tables: Sequence[Table]
    data: Mapping[str, Any]
    figures: Mapping[str, Callable[[], Figure]] = {}

"""A run's progress in a notebook: one output, which is replaced in place."""

import html
import io
import sys
import time
from typing import Any

REDRAW_SECONDS = 0.25  # Jupyter's server drops the output of a cell that sends too much


def is_in_notebook() -> bool:
    """Whether what is printed goes to a Jupyter kernel's cell, and not to a file or a string."""
    ipython = sys.modules.get("IPython")
    shell = ipython.get_ipython() if hasattr(ipython, "get_ipython") and ipython else None
    return hasattr(shell, "kernel") and not isinstance(sys.stdout, io.StringIO | io.TextIOWrapper)


class NotebookBar:
    def __init__(self) -> None:
        self._handle: Any = None
        self._next_redraw = 0.0

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next_redraw

    def show(self, share: float, beside: str, below: str) -> None:
        from IPython.display import display

        contents = {
            "text/plain": f"{below}  {beside}".rstrip(),
            "text/html": (
                f'<progress value="{share:.4f}" max="1" style="width: 20em"></progress> '
                f"{html.escape(beside)}<pre>{html.escape(below)}</pre>"
            ),
        }
        if self._handle is None:
            self._handle = display(contents, raw=True, display_id=True)
        else:
            self._handle.update(contents, raw=True)
        self._next_redraw = time.monotonic() + REDRAW_SECONDS

"""Messages and warnings, which only one rank prints."""

import sys
from contextlib import suppress
from typing import TextIO

from tqdm import tqdm

from pbp.errors import silence


class Console:
    def __init__(self, speaks: bool, quiet: bool) -> None:
        self._warns = speaks
        self.is_verbose = speaks and not quiet

    def say(self, text: str) -> None:
        if self.is_verbose:
            _print(text, sys.stdout)

    def warn(self, text: str) -> None:
        if self._warns:
            _print(f"pbp: warning: {text}", sys.stderr)


def _print(text: str, stream: TextIO) -> None:
    """Neither a closed terminal nor a title that it cannot show is a reason to end a run."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    with suppress(OSError), tqdm.external_write_mode(stream, nolock=True):  # above any bar
        try:
            print(text.encode(encoding, "replace").decode(encoding), file=stream, flush=True)
        except BrokenPipeError:
            silence(stream)

"""Names as people type them, and values as messages show them.

A name may come in any letter case, with `_` for `-`, or slightly wrong.
"""

import difflib
import re
import unicodedata
from collections.abc import Collection

_LONGEST_QUOTE = 80
_LONGEST_LIST = 400


def fold(name: str) -> str:
    return re.sub(r"[-–_\s]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def match(name: str, known: Collection[str]) -> str | None:
    """The known name that is meant: the same one, else the only one that differs just in form."""
    if name in known:
        return name
    folded = fold(name)
    alike = {candidate for candidate in known if fold(candidate) == folded}
    return alike.pop() if len(alike) == 1 else None


def nearest(name: str, known: Collection[str], likeness: float = 0.6) -> str | None:
    """The known name that is most like this one, if any shares that much of its letters."""
    by_folded = {fold(candidate[:_LONGEST_QUOTE]): candidate for candidate in known}
    found = difflib.get_close_matches(fold(name[:_LONGEST_QUOTE]), by_folded, 1, likeness)
    return by_folded[found[0]] if found else None


def suggest(name: str, known: Collection[str]) -> str:
    """The end of a message about an unknown name."""
    if meant := nearest(name, known):
        return f"did you mean {quote(meant)}?"
    choices = shorten(", ".join(known), _LONGEST_LIST)
    return f"choose from {choices}" if known else "none is expected here"


def shorten(text: str, length: int = _LONGEST_QUOTE) -> str:
    return text if len(text) <= length else text[:length] + "..."


def quote(value: object) -> str:
    """A value for a message: on one line and of a readable length."""
    if isinstance(value, int) and value.bit_length() > 1024:
        return "a huge integer"
    try:
        return shorten(repr(value))
    except ValueError:  # Python prints no integer of over 4,300 digits
        return "a value with a huge integer"


def printable(text: str) -> str:
    """A snapshot's text must not act on the terminal, or hide the name of a file."""
    return text if text.isprintable() else ascii(text)

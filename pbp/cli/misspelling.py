"""A first word that is no command is taken for a case, but may be a misspelt command."""

import difflib
import re
from collections.abc import Collection

from pbp import shipped
from pbp.errors import InputError
from pbp.names import fold, quote

_FLAGS = ("--help", "--version")


def misspelt_command(word: str, commands: Collection[str], fits_a_run: bool) -> InputError | None:
    """The error to show, unless the word names a case or was more likely meant to.

    `fits_a_run` says whether the arguments after it are those of a run.
    """
    if word in commands or not re.fullmatch(r"\w[\w-]{0,79}", word) or _names_a_case(word):
        return None
    meant = {name.lstrip("-"): name for name in (*commands, *_FLAGS)}
    nearest = difflib.get_close_matches(fold(word), [*meant, *shipped.cases()], n=1)
    unknown = f"{quote(word)} is not a command, a case file or a shipped case"
    if nearest and nearest[0] in meant:
        return InputError(f"{unknown}; did you mean `pbp {meant[nearest[0]]}`?")
    if nearest or fits_a_run:
        return None
    return InputError(f"{unknown}; the commands are {', '.join(commands)}")


def _names_a_case(word: str) -> bool:
    from pbp.case.text import find_case

    try:
        find_case(word)
    except InputError:
        return False
    return True

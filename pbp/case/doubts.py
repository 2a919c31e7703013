"""What a valid case may not mean as it is read."""

from pbp.case.equation import EquationSection
from pbp.case.formula import Scope


def find_doubts(scope: Scope, equation: EquationSection) -> tuple[str, ...]:
    """Warnings that name the cause, once every section has been read."""
    return ()

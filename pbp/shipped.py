"""Where the shipped cases are. Kept apart from `pbp.case` so that listing them is instant."""

from pathlib import Path


def folder() -> Path:
    """Inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent
    installed = package / "shipped_cases"
    return installed if installed.is_dir() else package.parent / "cases"


def cases() -> dict[str, Path]:
    return {path.stem: path for path in sorted(folder().glob("*.toml"))}


def data() -> dict[str, Path]:
    """The files of their tables."""
    return {path.name: path for path in sorted(folder().glob("*.npy"))}


def equations() -> dict[str, Path]:
    return {path.name: path for path in sorted(folder().glob("*.py"))}

"""Warnings about a run's result. They are saved with it, so a restart repeats them."""


class Notices:
    """Each kind is given once. The same on all ranks."""

    def __init__(self) -> None:
        self.by_kind: dict[str, str] = {}

    def __contains__(self, kind: str) -> bool:
        return kind in self.by_kind

    def add(self, kind: str, text: str) -> None:
        self.by_kind.setdefault(kind, text)

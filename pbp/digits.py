"""Numbers, sizes and durations in messages."""


def told_apart(value: float, *others: float) -> list[str]:
    """The value and the others, in as many digits as it takes to see that they differ from it."""
    for digits in range(6, 18):
        text, *rest = texts = [f"{number:.{digits}g}" for number in (value, *others)]
        if all(shown != text or other == value for shown, other in zip(rest, others, strict=True)):
            break
    return texts


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def format_duration(seconds: float) -> str:
    if seconds < 59.95:
        return f"{seconds:.1f} s"
    if seconds >= 100 * 3600 - 0.5:  # or infinite, which cannot be rounded
        return f"{seconds / 86400:.3g} days"
    minutes, seconds = divmod(round(seconds), 60)
    if minutes < 60:
        return f"{minutes} min {seconds:02d} s"
    hours, minutes = divmod(minutes, 60)
    return f"{hours} h {minutes:02d} min"


def format_shape(counts: tuple[int, ...]) -> str:
    return " x ".join(map(str, counts))


def format_count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def format_range(least: float, greatest: float) -> str:
    return f"from {least:.6g} to {greatest:.6g} at the nodes"

"""Numbers in messages."""


def told_apart(value: float, *others: float) -> list[str]:
    """The value and the others, in as many digits as it takes to see that they differ from it."""
    for digits in range(6, 18):
        text, *rest = texts = [f"{number:.{digits}g}" for number in (value, *others)]
        if all(shown != text or other == value for shown, other in zip(rest, others, strict=True)):
            break
    return texts

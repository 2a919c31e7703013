"""The one place where the bytes of a user's file become text."""

import codecs
import re

import chardet

_ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp950"),
)
_FOREIGN = re.compile(rb"[\x80-\xff]{3}|[\xc2-\xdf][\x80-\xbf]")


def decode(data: bytes) -> str:
    """Keys and numbers are the same in every code page, so a wrong guess only garbles words."""
    # The English of all other lines would outweigh a title in another script, or in UTF-8.
    foreign = [line for line in data.split(b"\n") if 0 not in line and _FOREIGN.search(line)]
    sample = b"\n".join(foreign) or data
    guess = chardet.detect(sample, max_bytes=len(sample) + 1, include_encodings=_ENCODINGS)
    if guess["encoding"] is None:
        raise UnicodeError("these bytes are no text")
    return data.decode(guess["encoding"], errors="replace")


def as_text(data: bytes) -> str:
    """With plain spaces and line ends. Raises UnicodeError."""
    text = decode(data.removeprefix(codecs.BOM_UTF8))
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a").replace("\xa0", " "))

"""Under a name of its own choice, pbp replaces only a picture that it made and nobody has changed.

Such a PNG or GIF ends with a comment that holds a hash of its maker, its name and its other bytes.
"""

import hashlib
import itertools
import os
import zlib
from pathlib import Path

PLOT, RUN, STUDY = "plot", "run", "study"  # the makers
_PNG_END_BYTES, _GIF_END_BYTES = 12, 1


def free_path(path: Path, maker: str) -> Path:
    """The first of name.png, name-2.png, ... where the maker would destroy nothing."""
    others = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    return next(each for each in itertools.chain([path], others) if is_replaceable(each, maker))


def is_replaceable(path: Path, maker: str) -> bool:
    if not os.path.lexists(path):
        return True
    if path.is_symlink() or not path.is_file() or not os.access(path, os.R_OK):
        return False
    picture = path.read_bytes()
    end = _end_bytes(path.name)
    plain = picture[: -len(_comment(b"", path.name, maker)) - end] + picture[-end:]
    return not picture or picture == _signed(plain, path.name, maker)


def sign(file: Path, name: str, maker: str) -> None:
    """`name` is that which the file will get. pbp chooses no name in another format."""
    if name.endswith((".png", ".gif")):
        file.write_bytes(_signed(file.read_bytes(), name, maker))


def _signed(picture: bytes, name: str, maker: str) -> bytes:
    end = _end_bytes(name)
    return picture[:-end] + _comment(picture, name, maker) + picture[-end:]


def _end_bytes(name: str) -> int:
    return _GIF_END_BYTES if name.endswith(".gif") else _PNG_END_BYTES


def _comment(picture: bytes, name: str, maker: str) -> bytes:
    text = f"pbp {maker} {hashlib.sha256(os.fsencode(name) + picture).hexdigest()}".encode()
    if name.endswith(".gif"):
        return b"\x21\xfe" + bytes([len(text)]) + text + b"\0"
    chunk = b"tEXtComment\0" + text
    return (len(chunk) - 4).to_bytes(4) + chunk + zlib.crc32(chunk).to_bytes(4)

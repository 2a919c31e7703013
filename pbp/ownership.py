"""Whether a file or a folder holds only what this user has put there."""

import os
import stat
from contextlib import suppress
from pathlib import Path


def is_own(status: os.stat_result) -> bool:
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def is_own_folder(folder: Path) -> bool:
    with suppress(OSError):
        return is_own(folder.stat())
    return False

"""`python ARGUMENTS` as on a file system without locks:

    python without_locks.py ERRNO flock[,fcntl] ARGUMENTS

Linux is asked to fail this process's calls for a lock with ERRNO, by a seccomp filter. That reaches
HDF5 and the MPI library as well, and needs no compiler.
"""

import ctypes
import fcntl
import os
import platform
import struct
import sys

SYSTEM_CALLS = {"x86_64": (73, 72), "aarch64": (32, 25), "ppc64le": (143, 55)}  # flock, fcntl
LOAD, JUMP_IF_EQUAL, RETURN = 0x20, 0x15, 0x06
CALL_NUMBER, SECOND_ARGUMENT = 0, 24
ALLOW, FAIL = 0x7FFF0000, 0x00050000
SET_NO_NEW_PRIVS, SET_SECCOMP, MODE_FILTER = 38, 22, 2


def fail_locks(code, kinds):
    flock_call, fcntl_call = SYSTEM_CALLS[platform.machine()]
    steps = [  # operation, steps to skip if equal, steps to skip if not, operand
        (LOAD, 0, 0, CALL_NUMBER),
        (JUMP_IF_EQUAL, 4, 0, flock_call),
        (JUMP_IF_EQUAL, 0 if "fcntl" in kinds else 4, 4, fcntl_call),
        (LOAD, 0, 0, SECOND_ARGUMENT),
        (JUMP_IF_EQUAL, 1, 0, fcntl.F_SETLK),
        (JUMP_IF_EQUAL, 0, 1, fcntl.F_SETLKW),
        (RETURN, 0, 0, FAIL | code),
        (RETURN, 0, 0, ALLOW),
    ]
    table = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    program = struct.pack("HP", len(steps), ctypes.addressof(table))
    prctl = ctypes.CDLL(None, use_errno=True).prctl
    if prctl(SET_NO_NEW_PRIVS, 1, 0, 0, 0) or prctl(SET_SECCOMP, MODE_FILTER, program, 0, 0):
        raise OSError(ctypes.get_errno(), "cannot take the locks away")


if __name__ == "__main__":
    fail_locks(int(sys.argv[1]), sys.argv[2].split(","))
    os.execv(sys.executable, [sys.executable, *sys.argv[3:]])

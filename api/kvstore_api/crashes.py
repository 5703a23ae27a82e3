"""Ending with a message, and not in silence, when LMDB crashes on a damaged page.

Python's own handlers run only between bytecodes, which a faulting instruction never gets back to. So this one
is given to the C library directly. It never returns.

SIGABRT has two meanings. LMDB aborts when it meets nonsense, but systemd's watchdog sends the same signal to
a node that hangs, which says nothing about its file. Only the sender tells them apart.
"""

from __future__ import annotations

import ctypes
import os
import platform
import signal
import sys
from pathlib import Path

from kvstore_storage import structure

#: Linux has the structures and numbers below on these. Elsewhere, every SIGABRT counts as a crash.
_MACHINES = ("x86_64", "aarch64", "ppc64le", "riscv64")
_SA_SIGINFO = 4
#: The codes of a signal from `kill` and from `sigqueue`. That of `abort` is another.
_SENT = (0, -1)


class _SignalInfo(ctypes.Structure):
    """How `siginfo_t` begins."""

    _fields_ = (("number", ctypes.c_int), ("errno", ctypes.c_int), ("code", ctypes.c_int))


_Handler = ctypes.CFUNCTYPE(None, ctypes.c_int)
_InformedHandler = ctypes.CFUNCTYPE(None, ctypes.c_int, ctypes.POINTER(_SignalInfo), ctypes.c_void_p)
#: C holds only a pointer to each.
_handlers: list[object] = []


class _Action(ctypes.Structure):
    """`struct sigaction`."""

    _fields_ = (
        ("handler", _InformedHandler),
        ("mask", ctypes.c_byte * 128),
        ("flags", ctypes.c_int),
        ("restorer", ctypes.c_void_p),
    )


def explain_crashes(data_dir: Path) -> None:
    def end(number: int, sent: bool = False) -> None:
        try:
            if sent:
                cause = " from another process, such as systemd's watchdog, which ends a node that hangs"
            else:
                structure.suspect(data_dir)
                cause = (
                    f". {data_dir / structure.DATA_FILE} is probably damaged; start the node again, and it "
                    "checks the file and says what to do"
                )
            os.write(2, os.fsencode(f"Error: this node was ended by {signal.Signals(number).name}{cause}\n"))
        finally:
            os._exit(1)

    libc = ctypes.CDLL(None)
    _handlers.append(handler := _Handler(end))
    for number in (signal.SIGBUS, signal.SIGSEGV, signal.SIGABRT, signal.SIGFPE):
        libc.signal(int(number), handler)
    if sys.platform == "linux" and platform.machine() in _MACHINES:
        _handlers.append(
            informed := _InformedHandler(lambda number, info, _: end(number, info[0].code in _SENT))
        )
        libc.sigaction(int(signal.SIGABRT), ctypes.byref(_Action(informed, flags=_SA_SIGINFO)), None)

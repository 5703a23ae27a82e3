"""Ending with a message, and not in silence, when LMDB crashes on a damaged page.

Python's own handlers run only between bytecodes, which a faulting instruction never gets back to. So this one
is given to the C library directly. It never returns.
"""

from __future__ import annotations

import ctypes
import os
import signal
from pathlib import Path

from kvstore_storage import structure

_Handler = ctypes.CFUNCTYPE(None, ctypes.c_int)
#: C holds only a pointer to each.
_handlers: list[object] = []


def explain_crashes(data_dir: Path) -> None:
    def crashed(number: int) -> None:
        try:
            structure.suspect(data_dir)
            message = (
                f"Error: this node was ended by {signal.Signals(number).name}. Unless a watchdog sent that, "
                f"{data_dir / structure.DATA_FILE} is probably damaged; start the node again, and it "
                "checks the file and says what to do\n"
            )
            os.write(2, os.fsencode(message))
        finally:
            os._exit(1)

    _handlers.append(handler := _Handler(crashed))
    for number in (signal.SIGBUS, signal.SIGSEGV, signal.SIGABRT, signal.SIGFPE):
        ctypes.CDLL(None).signal(int(number), handler)

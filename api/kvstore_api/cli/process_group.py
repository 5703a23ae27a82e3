"""A process group that ends on time, even if the program that made it is killed or stopped.

Its leader is a watchdog, which reads deadlines from a pipe. When one passes or the pipe closes, it kills the
group and so itself. Until it is reaped, nobody else can get the group's id.
"""

import os
import select
import signal
import struct
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn, Self

from kvstore.client.sources import REAL

_DEADLINE = struct.Struct("d")
#: A wait does not count the time for which the machine was suspended, so none is long.
_NAP_S = 0.1


class ProcessGroup:
    """Leaving its `with` block kills all that is in it. It forks, so make it before any thread."""

    def __init__(self) -> None:
        reading, self._pipe = os.pipe()
        self._ended = False
        before = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        self.id = os.fork()
        if self.id == 0:
            os.close(self._pipe)
            _watch(reading)
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
        os.close(reading)
        os.setpgid(self.id, self.id)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if not self._ended:
            self.signal(signal.SIGKILL)
            self._ended = True
            os.close(self._pipe)
            os.waitpid(self.id, 0)

    def end_in(self, seconds: Callable[[], float]) -> None:
        """The clock is read before `seconds`, so that a pause between the two cannot delay the end."""
        with suppress(BrokenPipeError):  # It has ended already.
            os.write(self._pipe, _DEADLINE.pack(REAL.now() + seconds()))

    def signal(self, number: int) -> None:
        if not self._ended:
            with suppress(ProcessLookupError):
                os.killpg(self.id, number)


def _watch(pipe: int) -> NoReturn:
    try:
        os.setpgid(0, 0)
        deadline = float("inf")
        while (left_s := deadline - REAL.now()) > 0:
            if select.select([pipe], [], [], min(left_s, _NAP_S))[0]:
                if not (data := os.read(pipe, _DEADLINE.size)):
                    break
                (deadline,) = _DEADLINE.unpack(data)
        os.killpg(os.getpid(), signal.SIGKILL)
    finally:
        os._exit(1)

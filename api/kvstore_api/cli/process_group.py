"""A command whose processes end on time, even if the program that started it is killed or stopped.

A watchdog process reads deadlines from a pipe. When one passes or the pipe closes, it kills the command's
process group, and the groups that its descendants have made for themselves, as `timeout` does.
"""

import os
import select
import signal
import struct
import subprocess
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NoReturn, Self

from kvstore.client.sources import REAL

#: To the watchdog: a deadline, and a group to kill then, or 0.
_ORDER = struct.Struct("dq")
#: A wait does not count the time for which the machine was suspended, so none is long.
_NAP_S = 0.1


class ProcessGroup:
    """Leaving its `with` block kills all that it has started. It forks, so make it before any thread."""

    def __init__(self) -> None:
        reading, self._pipe = os.pipe()
        self._groups: set[int] = set()
        self._deadline = float("inf")
        before = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        self._watchdog = os.fork()
        if self._watchdog == 0:
            os.close(self._pipe)
            _watch(reading)
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
        os.close(reading)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._watchdog:
            self.signal(signal.SIGKILL)
            os.kill(self._watchdog, signal.SIGKILL)
            os.waitpid(self._watchdog, 0)
            os.close(self._pipe)
            self._watchdog = 0

    def start(self, command: Sequence[str], variables: Mapping[str, str]) -> subprocess.Popen[bytes]:
        """The command tells the watchdog of itself before it runs, so there is no moment without a guard."""
        process = subprocess.Popen(
            command,
            env=variables,
            close_fds=False,
            process_group=0,
            preexec_fn=lambda: os.write(self._pipe, _ORDER.pack(self._deadline, os.getpid())),
        )
        self._groups.add(process.pid)
        return process

    def reap_orphans(self, command: subprocess.Popen[bytes]) -> None:
        """As a container's first process, this one inherits whatever loses its parent."""
        with suppress(ChildProcessError):
            while os.getpid() == 1 and (
                ended := os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
            ):
                if ended.si_pid in (command.pid, self._watchdog):
                    return
                os.waitpid(ended.si_pid, 0)

    def end_in(self, seconds: Callable[[], float]) -> None:
        """The clock is read before `seconds`, so that a pause between the two cannot delay the end."""
        self._deadline = REAL.now() + seconds()
        self._tell(0)

    def signal(self, number: int) -> None:
        """Also wakes them, since a stopped process takes no signal."""
        for group in _with_descendants(self._groups) - self._groups:
            self._groups.add(group)  # This signal may cut it off from its ancestors.
            self._tell(group)
        _signal(self._groups, number)
        _signal(self._groups, signal.SIGCONT)

    def _tell(self, group: int) -> None:
        with suppress(BrokenPipeError):  # It has done its work.
            os.write(self._pipe, _ORDER.pack(self._deadline, group))


def _signal(groups: set[int], number: int) -> None:
    for group in groups:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(group, number)


def _with_descendants(groups: set[int]) -> set[int]:
    """These process groups, and those of all that descends from their members."""
    children: defaultdict[int, list[int]] = defaultdict(list)
    group_of = {}
    for file in Path("/proc").glob("[0-9]*") if groups else ():
        with suppress(OSError, ValueError):
            _, parent, group, _ = (file / "stat").read_bytes().rpartition(b")")[2].split(maxsplit=3)
            children[int(parent)].append(int(file.name))
            group_of[int(file.name)] = int(group)
    family = [pid for pid, each in group_of.items() if each in groups]
    for pid in family:
        family += children.pop(pid, ())
    return groups | {group_of[pid] for pid in family} - {os.getpgrp()}


def _watch(pipe: int) -> NoReturn:
    try:
        os.setpgid(0, 0)  # So that what stops or kills its parent's group spares it.
        deadline, groups = float("inf"), set[int]()
        while (left_s := deadline - REAL.now()) > 0:
            if select.select([pipe], [], [], min(left_s, _NAP_S))[0]:
                if not (data := os.read(pipe, _ORDER.size)):
                    break
                deadline, group = _ORDER.unpack(data)
                groups |= {group} - {0}
        groups = _with_descendants(groups)
        _signal(groups, signal.SIGSTOP)  # So that they start no more during the second search.
        _signal(_with_descendants(groups), signal.SIGKILL)
    finally:
        os._exit(0)

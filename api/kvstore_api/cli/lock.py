"""`kvstore lock`: run a command while holding a lock."""

import os
import signal
import stat
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import click

from kvstore.client.layers.lock import DEFAULT_LOCK_TTL_S, Contender
from kvstore_api.cli.connection import Bytes, CommandClient, Seconds, connected, fail
from kvstore_api.cli.process_group import ProcessGroup

#: Of the `ttl`: the time between SIGTERM and SIGKILL, which ends when the lock may have run out.
_GRACE_SHARE = 0.15
_LOOK_EVERY_S = 0.05
_PASSED_ON = (
    signal.SIGINT,
    signal.SIGTERM,
    signal.SIGHUP,
    signal.SIGQUIT,
    signal.SIGUSR1,
    signal.SIGUSR2,
    signal.SIGALRM,
)


@click.command()
@click.argument("key", type=Bytes())
@click.argument("command", nargs=-1, required=True)
@click.option(
    "--ttl",
    type=Seconds(),
    default=DEFAULT_LOCK_TTL_S,
    show_default=True,
    help="How long the lock outlives this program.",
)
@click.option("--wait", type=Seconds(), help="Give up if the lock does not come free in this time.")
@click.option("--no-wait", is_flag=True, help="Give up at once if the lock is taken.")
@connected(lasting=True)
def lock(
    db: CommandClient, key: bytes, command: tuple[str, ...], ttl: float, wait: float | None, no_wait: bool
) -> None:
    """Run a command while holding a lock: kvstore lock KEY -- COMMAND...

    The command finds the fencing version in KVSTORE_LOCK_VERSION. It is ended before the lock can pass to
    another, with its descendants. Otherwise the exit status is the command's own.
    """
    if wait and no_wait:
        raise click.UsageError("give --wait or --no-wait, not both")
    for number in _PASSED_ON:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda number, _: sys.exit(128 + number))  # So that it leaves the queue.
    # The group is made before the lock has a thread, and ends before the lock is released.
    with (
        ProcessGroup() as group,
        db.lock(key, ttl=ttl, timeout=0 if no_wait else wait) as held,
        group,
    ):
        variables = os.environ | {"KVSTORE_LOCK_VERSION": str(held.version)}
        status = _supervise(held._contender, group, command, variables)
    if status is None:
        fail("the lock could not be kept, so the command was ended")
    raise SystemExit(status if status >= 0 else 128 - status)


def _supervise(
    contender: Contender, group: ProcessGroup, command: tuple[str, ...], variables: dict[str, str]
) -> int | None:
    """The command's status, or None if it had to be ended."""
    signals = _catch_signals()
    group.end_in(lambda: contender.left_s)
    if contender.left_s <= contender.ttl_s * _GRACE_SHARE:
        return None
    try:
        process = group.start(command, variables)
    except OSError as error:
        status = 127 if isinstance(error, FileNotFoundError) else 126
        fail(f"cannot run {command[0]!r}: {error.strerror}", status)
    with _in_the_foreground(process.pid):
        return _follow(contender, group, process, signals)


def _follow(
    contender: Contender, group: ProcessGroup, process: subprocess.Popen[bytes], signals: list[int]
) -> int | None:
    grace_s = contender.ttl_s * _GRACE_SHARE
    while contender.left_s > grace_s and not _has_ended(process, min(_LOOK_EVERY_S, grace_s / 4)):
        group.end_in(lambda: contender.left_s)
        group.reap_orphans(process)
        while signals:
            group.signal(signals.pop(0))
    if process.returncode is None or (process.returncode == -signal.SIGKILL and not contender.left_s):
        group.signal(signal.SIGTERM)
        _has_ended(process, contender.left_s)
        return None
    return process.returncode


def _catch_signals() -> list[int]:
    """Gives the list in which those for the command will gather."""
    caught: list[int] = []
    signal.signal(signal.SIGTSTP, signal.SIG_IGN)  # For the command too: suspended, it would keep the lock.
    for number in _PASSED_ON:
        if signal.getsignal(number) != signal.SIG_IGN:  # As under nohup.
            signal.signal(number, lambda number, _: caught.append(number))
    return caught


def _has_ended(process: subprocess.Popen[bytes], within_s: float) -> bool:
    with suppress(subprocess.TimeoutExpired):
        process.wait(within_s)
    return process.returncode is not None


@contextmanager
def _in_the_foreground(group: int) -> Iterator[None]:
    """Lend the group the terminal, unless the next command of a pipeline may need it."""
    try:
        lend = not stat.S_ISFIFO(os.fstat(1).st_mode) and os.tcgetpgrp(0) == os.getpgrp()
    except OSError:
        lend = False
    if lend:
        with suppress(OSError):  # It may have ended already.
            os.tcsetpgrp(0, group)
            os.killpg(group, signal.SIGCONT)  # Or have been stopped for reading too soon.
    try:
        yield
    finally:
        if lend:
            signal.signal(signal.SIGTTOU, signal.SIG_IGN)
            with suppress(OSError):
                os.tcsetpgrp(0, os.getpgrp())

"""Telling systemd how the node is, over the socket that a `Type=notify` unit provides."""

from __future__ import annotations

import asyncio
import logging
import os
import socket
from collections.abc import Callable

log = logging.getLogger(__name__)


def notify(*lines: str) -> None:
    """Does nothing outside systemd."""
    path = os.environ.get("NOTIFY_SOCKET")
    if not path:
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto("\n".join(lines).encode(), "\0" + path[1:] if path[0] == "@" else path)
    except OSError as error:
        log.warning("cannot notify systemd: %s", error)


async def feed_watchdog(stalled_s: Callable[[], float]) -> None:
    """Ping from the event loop while the disk answers, so that a hang of either gets the node restarted."""
    period = os.environ.get("WATCHDOG_USEC", "")
    me = str(os.getpid())
    if not period.isdecimal() or not int(period) or os.environ.get("WATCHDOG_PID", me) != me:
        return
    period_s = int(period) / 1e6
    while True:
        if (stall_s := stalled_s()) < period_s:
            notify("WATCHDOG=1")
        else:
            log.error("a commit has taken %.0f seconds so far; the disk may have hung", stall_s)
        await asyncio.sleep(period_s / 3)

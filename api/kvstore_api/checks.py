"""A check of every page at the start, which may take hours: saying how it gets on, and ending it on a signal.

The check blocks the event loop, so neither of these can rely on that.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from kvstore_api import systemd
from kvstore_storage.structure import Progress

log = logging.getLogger(__name__)

_REPORT_EVERY_S = 10.0
#: How long systemd is to wait for the next report. It must cover the last stage, which reads no page and so
#: makes no report. If the disk hangs, the reports end, and systemd gives up after this.
_PATIENCE_S = 300


class CheckInterrupted(Exception):
    """The node was told to stop during a check. Its directory is as it was."""


class Checks:
    """Watches over the checks of one file."""

    def __init__(self, file: Path, now: Callable[[], float] = time.monotonic) -> None:
        self.interrupted = False
        self._file = file
        self._now = now
        self._running = False
        self._report_at = 0.0

    def interrupt(self) -> None:
        """For a signal's handler. It ends the check under way by raising into it, or else the next one."""
        self.interrupted = True
        if self._running:
            self._running = False  # So that a second signal does not break into the clean-up.
            raise CheckInterrupted

    @contextmanager
    def observe(self) -> Iterator[Progress]:
        began = self._now()
        self._report_at = began + _REPORT_EVERY_S
        log.warning(
            "checking every page of %s, which may be damaged; this node serves after that", self._file
        )
        self._tell_systemd("")
        try:
            self._running = True
            self._end_if_interrupted()
            yield self._report
        finally:
            self._running = False
        log.info("%s is sound; the check took %.0f seconds", self._file, self._now() - began)

    def _report(self, checked_bytes: int, file_bytes: int) -> None:
        self._end_if_interrupted()  # A log handler swallows what is raised into it.
        if (now := self._now()) >= self._report_at:
            self._report_at = now + _REPORT_EVERY_S
            amount = f"{checked_bytes >> 20:,} of at most {file_bytes >> 20:,} MiB"
            log.info("checked %s", amount)
            self._tell_systemd(f": {amount}")

    def _end_if_interrupted(self) -> None:
        if self.interrupted:
            raise CheckInterrupted

    def _tell_systemd(self, detail: str) -> None:
        systemd.notify(
            f"EXTEND_TIMEOUT_USEC={_PATIENCE_S * 1_000_000}", f"STATUS=Checking {self._file.name}{detail}"
        )

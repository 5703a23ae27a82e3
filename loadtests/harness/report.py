"""What a run prints, and how it ends."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager


class Report:
    def __init__(self) -> None:
        self.failures = 0

    def heading(self, text: str) -> None:
        print(f"\n{text}", flush=True)

    def note(self, text: str) -> None:
        print(f"        {text}", flush=True)

    def check(self, holds: object, text: str) -> None:
        print(f"  {'ok  ' if holds else 'FAIL'}  {text}", flush=True)
        self.failures += not holds


@contextmanager
def reporting() -> Iterator[Report]:
    """Exits with status 1 if a check failed. SIGTERM unwinds like Ctrl-C, so that no node is left behind."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    report = Report()
    yield report
    if report.failures:
        sys.exit(f"\nFailed checks: {report.failures}")

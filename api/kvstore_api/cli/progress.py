"""Progress of a long command, on standard error: a bar on a terminal, and now and then a line in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from kvstore_api.cli.terminal import say

LOG_EVERY_S = 10.0

#: Takes what has been done so far, in words, and its share of the whole, if that is known.
Report = Callable[[str, float | None], None]


@contextmanager
def progress(title: str, is_quiet_in_a_log: bool = False) -> Iterator[Report]:
    if not sys.stderr.isatty():
        yield _logger(title, 60 * LOG_EVERY_S if is_quiet_in_a_log else LOG_EVERY_S)
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    words = TextColumn("{task.description}", markup=False)
    columns = title, BarColumn(), TaskProgressColumn(), words, TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=None)
        yield lambda done, share: bar.update(
            task, description=done, total=None if share is None else 1, completed=share
        )


def _logger(title: str, every_s: float) -> Report:
    said_at = time.monotonic()

    def report(done: str, share: float | None) -> None:
        nonlocal said_at
        if time.monotonic() - said_at >= every_s:
            said_at = time.monotonic()
            say(f"{title}: {done}" + ("" if share is None else f" ({share:.0%})"))

    return report

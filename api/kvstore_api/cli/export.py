"""`kvstore export`."""

import io
import signal
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from datetime import datetime
from pathlib import Path
from typing import cast

import click

from kvstore import Error, Item, Past, Snapshot
from kvstore_api.cli.connection import (
    REFUSED,
    CommandClient,
    at_option,
    bounded,
    connected,
    fail,
    stale_option,
)
from kvstore_api.cli.progress import Report, progress
from kvstore_api.cli.terminal import json_for_a_terminal, plural, say, size
from kvstore_api.transfer.exports import write_export
from kvstore_api.transfer.output import whole_file

REPORT_EVERY = 1000
SNAPSHOT_PATIENCE_S = 12.0
#: How a node of this release refuses `at` during an upgrade, and how an older one does.
_LACKS_THE_PAST = "needs release 0.3.0", "unknown query parameter"


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, allow_dash=True, readable=False))
@bounded
@stale_option
@at_option
@connected(lasting=True)
def export(
    db: CommandClient, file: str, bounds: dict[str, bytes], stale: bool, at: int | datetime | str | None
) -> None:
    """Write a range, or everything, to a JSON Lines file.

    A name that ends in .gz is gzipped, and - is standard output. The file appears only when it is complete.

    An export has the keys as they were at one instant, or with --at at that moment. With --stale it is a
    scan, in which a key that is written meanwhile may have its old or its new value.
    """
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the partial file is removed
    span, prefix = (bounds.get("start"), bounds.get("end")), bounds.get("prefix")
    given = {name: bound for name, bound in bounds.items() if bound}
    if at is None:
        source = None if stale else _instant(db, given)
        version = source.version if isinstance(source, Past) else None
    else:
        version = db.past_of(given, at, stale).version
        source = db.snapshot(
            start=given.get("start"), end=given.get("end"), prefix=given.get("prefix"), at=version
        )
    items = source.range(*span, prefix=prefix) if source else db.range(*span, prefix=prefix, stale=stale)
    output = (
        nullcontext(cast(io.BufferedIOBase, sys.stdout.buffer)) if file == "-" else whole_file(Path(file))
    )
    try:
        with (
            source if isinstance(source, Snapshot) else nullcontext(),
            output as stream,
            progress("Exporting") as report,
        ):
            write: Callable[[bytes], object] = (
                (lambda line: stream.write(json_for_a_terminal(line))) if stream.isatty() else stream.write
            )
            count = write_export(write, bounds, _reporting(items, report), source is not None, version)
            stream.flush()
    except BrokenPipeError as error:
        raise SystemExit(REFUSED) from error
    except OSError as error:
        fail(f"cannot write {file}: {error.strerror}")
    kind = ". It is not a snapshot: writes made meanwhile may be missing."
    if source:
        kind = f", as they were at {f'version {version}' if version else 'one instant'}."
    say(f"Exported {plural(count, 'item')}{kind}")


def _instant(db: CommandClient, bounds: dict[str, bytes]) -> Snapshot | Past | None:
    """None only from a cluster that has no past to read, since its upgrade is unfinished."""
    try:
        return db.snapshot_within(bounds, SNAPSHOT_PATIENCE_S)
    except Error as error:
        if error.code not in ("unavailable", "not_found"):  # The latter is from a node of release 0.1.
            raise
        db.fetch("/healthz")  # If no node answers, that is all there is to say.
        cause = error
    try:
        past = db.past_of(bounds, "now")
    except Error as error:
        if not any(words in str(error) for words in _LACKS_THE_PAST):
            raise
        say(f"Note: no snapshot could be had, so this is a scan ({cause}).")
        return None
    say(f"Note: no snapshot could be had, so this must end within keep_past ({cause}).")
    return past


def _reporting(items: Iterable[Item], report: Report) -> Iterator[Item]:
    total_bytes = 0
    for count, item in enumerate(items, 1):
        total_bytes += len(item.key) + len(item.value)
        if count % REPORT_EVERY == 0:
            report(f"{count:,} items, {size(total_bytes)}", None)
        yield item

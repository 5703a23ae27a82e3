"""`kvstore import` and `export`."""

import io
import os
import signal
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, nullcontext
from datetime import datetime
from pathlib import Path
from typing import Any, cast

import click

from kvstore import Error, Item, Past, Snapshot
from kvstore.client.batches import NO_VALUE, Entry
from kvstore_api.cli.blanks import refusing_blanks
from kvstore_api.cli.connection import (
    REFUSED,
    CommandClient,
    at_option,
    bounded,
    connected,
    fail,
    stale_option,
    status_of,
)
from kvstore_api.cli.progress import Report, progress
from kvstore_api.cli.terminal import json_for_a_terminal, plural, say, shown, size
from kvstore_api.transfer.exports import whole_file, write_export
from kvstore_api.transfer.formats import FORMATS, Source
from kvstore_api.transfer.records import Options
from kvstore_api.transfer.repeats import Repeats
from kvstore_api.transfer.text import Malformed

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
    source = db.past_of(given, at, stale) if at is not None else None if stale else _instant(db, given)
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
            version = source.version if isinstance(source, Past) else None
            count = write_export(write, bounds, _reporting(items, report), source is not None, version)
            stream.flush()
    except BrokenPipeError as error:
        raise SystemExit(REFUSED) from error
    except OSError as error:
        fail(f"cannot write {file}: {error.strerror}")
    kind = ". It is not a snapshot: writes made meanwhile may be missing."
    if source:
        kind = (
            f", as they were at {f'version {source.version}' if isinstance(source, Past) else 'one instant'}."
        )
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


class Reading:
    """One pass over the input. A fault ends it early, and all before it can still be written."""

    def __init__(
        self, stream: io.BufferedIOBase, name: str, options: Options, repeats: Repeats | None, drop_ttl: bool
    ) -> None:
        self._stream, self._name, self._options, self._repeats = stream, name, options, repeats
        self._drop_ttl = drop_ttl
        self.count = 0
        self.lacks_values = False
        self.kind = ""
        self.notes: list[str] = []
        self.fault: Exception | None = None

    def entries(self, report: Report, db: CommandClient | None) -> Iterator[Entry]:
        """With `db`, it is a fault if a key that has a value there has none in the file."""
        total_bytes = os.fstat(self._stream.fileno()).st_size if self._stream.seekable() else 0
        try:
            source = Source(self._stream, self._name, self._options)
            self.kind = source.kind
            for line, key, value, expires_at in refusing_blanks(db, source) if db else source:
                self.lacks_values |= value is NO_VALUE
                if self._drop_ttl:
                    expires_at = None
                if expires_at and expires_at <= time.time():
                    source.notes.add(line, "left out, since it has expired")
                    continue
                if self._repeats:
                    self._repeats.add(key, line)
                self.count += 1
                if self.count % REPORT_EVERY == 0:
                    report(
                        f"{self.count:,} items", self._stream.tell() / total_bytes if total_bytes else None
                    )
                yield Item(key, value, 0, expires_at) if expires_at else (key, value)
            self.notes = source.notes.lines() + self._repeated()
        except (Malformed, OSError) as fault:
            self.fault = fault

    def _repeated(self) -> list[str]:
        count, examples = self._repeats.find(5) if self._repeats else (0, [])
        notes = [
            f"line {each.last_line}: '{shown(each.key)}' repeats line {each.first_line}" for each in examples
        ]
        return [*notes, f"{plural(count, 'key')} came more than once; the last value counts"] if count else []


def _encoding(ctx: click.Context, param: click.Parameter, name: str | None) -> str | None:
    try:
        "".encode(name or "utf-8")
    except LookupError:
        raise click.BadParameter(f"{name!r} is not a known encoding, such as utf-8 or cp1252") from None
    return name


def _separator(ctx: click.Context, param: click.Parameter, text: str | None) -> str | None:
    text = "\t" if text in ("tab", "\\t") else text
    if text is not None and (len(text) != 1 or text in '"\r\n'):
        raise click.BadParameter("it must be one character, or the word tab")
    return text


@click.command("import")
@click.argument("file", type=click.File("rb"))
@click.option("--dry-run", is_flag=True, help="Check the file and write nothing. Needs no cluster.")
@click.option(
    "--drop-ttl", is_flag=True, help="Store every item without a deadline, even one that has expired."
)
@click.option("--format", type=click.Choice(list(FORMATS)), help="Needed only where the file does not tell.")
@click.option("--key", metavar="COLUMN", help="The key's column or field. The others become a JSON object.")
@click.option("--value", metavar="COLUMN", help="The value's column or field. The others are left out.")
@click.option("--header", metavar="A,B", help="The columns' names, for a table that has no header.")
@click.option("--separator", metavar="CHAR", callback=_separator, help="What stands between a table's cells.")
@click.option(
    "--no-quotes", "quotes", flag_value=False, default=True, help="Quotes in a table are plain text."
)
@click.option(
    "--skip-lines", type=click.IntRange(0), default=0, metavar="N", help="Leave out the first lines."
)
@click.option("--encoding", callback=_encoding, help="For a file that is neither UTF-8 nor UTF-16.")
@connected(lasting=True)
def import_(db: CommandClient, file: io.BufferedReader, dry_run: bool, drop_ttl: bool, **given: Any) -> None:
    """Store the items of a file.

    It may be an export, JSON Lines, a JSON array or map, CSV, TSV, .env, a list of keys, or the output of
    `consul kv export` or `etcdctl get --prefix "" -w json`, and it may be gzipped. - is standard input.

    A file is checked to its end before anything is written. A pipe can only be checked as it is written.
    Keys that exist are overwritten, unless the file has no value for them, and none is deleted.
    """
    options, name = Options(**given), str(file.name)
    label = "standard input" if name == "<stdin>" else name
    start = file.tell() if file.seekable() else None
    with closing(Repeats()) as repeats:
        first = reading = Reading(file, name, options, repeats, drop_ttl)
        if dry_run or start is not None:
            with progress("Checking") as report:
                for _ in first.entries(report, None if dry_run else db):
                    pass
            if first.fault:
                fail(f"{label}, {first.fault} (nothing was written)")
            if not dry_run and start is not None:
                file.seek(start)
                reading = Reading(file, name, options, None, drop_ttl)
        if not dry_run:
            _write(db, reading, label, checked=reading is not first)
    for note in first.notes:
        say(f"Note: {note}")
    if dry_run and first.lacks_values:
        say("Note: the file has no value for some keys. If the cluster has one, the import is refused.")
    print(f"{'Would import' if dry_run else 'Imported'} {plural(reading.count, 'item')} from {reading.kind}.")


def _write(db: CommandClient, reading: Reading, label: str, checked: bool) -> None:
    try:
        with progress("Importing") as report:
            written = db.put_many(reading.entries(report, None if checked else db))
    except Error as error:
        done = f"the first {plural(error.written, 'item')} went in, and perhaps some more"
        fail(f"{error} ({done}; it is safe to import again)", status_of(error))
    except KeyboardInterrupt:
        say(f"Stopped with at most {plural(reading.count, 'item')} written. It is safe to import again.")
        raise
    if reading.fault:
        fail(f"{label}, {reading.fault} ({plural(written, 'item')} written)")

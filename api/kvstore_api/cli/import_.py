"""`kvstore import`."""

import io
import os
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import click

from kvstore import Error, Item
from kvstore.client.batches import NO_VALUE, BulkLoad, Entry, operation_on
from kvstore.client.layers.lock import is_in_a_queue
from kvstore_api.backup.places import BackupError
from kvstore_api.backup.restoring import Renaming
from kvstore_api.cli.blanks import refusing_blanks
from kvstore_api.cli.connection import (
    Bytes,
    CommandClient,
    connected,
    fail,
    status_of,
    with_locks_option,
)
from kvstore_api.cli.progress import Report, progress
from kvstore_api.cli.terminal import plural, say, shown
from kvstore_api.transfer.formats import FORMATS, Source
from kvstore_api.transfer.records import Options, Record
from kvstore_api.transfer.repeats import Repeats
from kvstore_api.transfer.text import Malformed

REPORT_EVERY = 1000


@dataclass(frozen=True)
class Choice:
    """Which of the file's items are stored, and how."""

    prefix: bytes
    renaming: Renaming
    drop_ttl: bool
    with_locks: bool

    def among(self, source: Source) -> Iterator[Record]:
        is_renamed = self.renaming.old != self.renaming.new
        for record in source:
            line, key, value, expires_at = record
            if not key.startswith(self.prefix):
                continue
            if not self.with_locks and is_in_a_queue(key):
                source.notes.add(line, "left out, since it is in a lock's queue; --with-locks imports it")
                continue
            try:
                yield (
                    line,
                    self.renaming.key(key) if is_renamed else key,
                    value,
                    None if self.drop_ttl else expires_at,
                )
            except BackupError as error:
                raise Malformed(line, str(error)) from None


class Reading:
    """One pass over the input. A fault ends it early, and all before it can still be written."""

    def __init__(
        self, stream: io.BufferedIOBase, name: str, options: Options, repeats: Repeats | None, choice: Choice
    ) -> None:
        self._stream, self._name, self._options, self._repeats = stream, name, options, repeats
        self._choice = choice
        self.count = 0
        self.lacks_values = self.is_altered = False
        self.kind = ""
        self.notes: list[str] = []
        self.fault: Exception | None = None

    def entries(self, report: Report, db: CommandClient | None) -> Iterator[Entry]:
        """With `db`, it is a fault if a key that has a value there has none in the file."""
        total_bytes = os.fstat(self._stream.fileno()).st_size if self._stream.seekable() else 0
        try:
            source = Source(self._stream, self._name, self._options)
            self.kind = source.kind
            chosen = self._choice.among(source)
            for line, key, value, expires_at in refusing_blanks(db, chosen) if db else chosen:
                self.lacks_values |= value is NO_VALUE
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
            self.notes, self.is_altered = source.notes.lines() + self._repeated(), source.notes.is_altered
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
@click.option(
    "--dry-run", is_flag=True, help="Check the file and write nothing. Needs no cluster, but for --prune."
)
@click.option(
    "--drop-ttl", is_flag=True, help="Store every item without a deadline, even one that has expired."
)
@click.option("--prefix", type=Bytes(), help="Only the file's keys that begin with this.")
@click.option("--into", type=Bytes(), metavar="PREFIX", help="Write under this prefix, in place of --prefix.")
@click.option("--prune", is_flag=True, help="Then delete the keys of that prefix which the file lacks.")
@with_locks_option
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
def import_(
    db: CommandClient,
    file: io.BufferedReader,
    dry_run: bool,
    drop_ttl: bool,
    prefix: bytes | None,
    into: bytes | None,
    prune: bool,
    with_locks: bool,
    **given: Any,
) -> None:
    """Store the items of a file.

    It may be an export, JSON Lines, a JSON array or map, CSV, TSV, .env, a list of keys, or the output of
    `consul kv export` or `etcdctl get --prefix "" -w json`, and it may be gzipped. - is standard input.

    A file is checked to its end before anything is written. A pipe can only be checked as it is written.
    Keys that exist are overwritten, unless the file has no value for them, and only --prune deletes any.
    """
    pruned_prefix = (prefix if into is None else into) or b""
    if prune and not pruned_prefix:
        raise click.UsageError(
            "--prune needs a --prefix or --into that is not empty; for every key, use restore"
        )
    choice = Choice(
        prefix or b"", Renaming() if into is None else Renaming(prefix or b"", into), drop_ttl, with_locks
    )
    options, name = Options(**given), str(file.name)
    label = "standard input" if name == "<stdin>" else name
    start = file.tell() if file.seekable() else None
    with closing(Repeats()) as repeats:
        first = reading = Reading(file, name, options, repeats, choice)
        if dry_run or start is not None:
            with progress("Checking") as report:
                for _ in first.entries(report, None if dry_run else db):
                    pass
            if first.fault:
                fail(f"{label}, {first.fault} (nothing was written)")
            if not dry_run and start is not None:
                file.seek(start)
                reading = Reading(file, name, options, None, choice)
        if not dry_run:
            _write(db, reading, label, checked=reading is not first)
        if prune and first.is_altered:
            remedy = "if you edited it, remove its first and last lines"
            fail(f"{label} fails its checksum, so nothing is pruned; {remedy}")
        for note in first.notes:
            say(f"Note: {note}")
        if prune and not first.count:
            fail(f"{label} has no key under that prefix, so nothing is pruned; use `kvstore delete`")
        pruned = _prune(db, pruned_prefix, repeats.in_order(), with_locks, dry_run) if prune else 0
    if dry_run and first.lacks_values:
        say("Note: the file has no value for some keys. If the cluster has one, the import is refused.")
    print(f"{'Would import' if dry_run else 'Imported'} {plural(reading.count, 'item')} from {reading.kind}.")
    if prune:
        print(f"{'Would delete' if dry_run else 'Deleted'} {plural(pruned, 'key')} that the file lacks.")


def _prune(
    db: CommandClient, prefix: bytes, imported: Iterator[bytes], with_locks: bool, dry_run: bool
) -> int:
    load, count, kept = BulkLoad(db.session, None), 0, next(imported, None)
    with progress("Pruning") as report:
        for key in db.keys(prefix=prefix):
            while kept is not None and kept < key:
                kept = next(imported, None)
            if key != kept and (with_locks or not is_in_a_queue(key)):
                count += 1
                if not dry_run and load.add_write(key, operation_on(key, "delete"), len(key)):
                    db.run(load.send())
                    report(plural(count, "key"), None)
        db.run(load.finish())
    return count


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

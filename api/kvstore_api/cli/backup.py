"""`kvstore backup`."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from kvstore.client.items import Json, write_field
from kvstore.keys import Span
from kvstore_api.backup.catalog import Catalog, Source
from kvstore_api.backup.journal import Journal
from kvstore_api.backup.places import BackupError, Directory, Place
from kvstore_api.backup.reading import faults_of
from kvstore_api.backup.source import Keys, bounds_of
from kvstore_api.backup.writer import DEFAULT_EVERY_S, Writer
from kvstore_api.cli.connection import (
    CommandClient,
    Seconds,
    bounded,
    connected,
    fail,
    json_option,
    print_json,
)
from kvstore_api.cli.progress import progress
from kvstore_api.cli.terminal import one_line, plural, print_table, say, shown, size
from kvstore_api.timestamps import time_text


def place_at(text: str) -> Place:
    scheme, marker, rest = text.partition("://")
    if not text or (marker and scheme != "s3"):
        raise BackupError(f"{text!r} is no place for a backup: give a directory, or s3://BUCKET/PREFIX")
    if not marker:
        if Path(text).is_file():
            raise BackupError(
                f"{text} is a file, and a backup is a directory; for an export, use `kvstore import`"
            )
        return Directory(Path(text))
    try:
        from kvstore_api.backup.s3 import Bucket
    except ImportError:
        raise BackupError(
            "S3 needs boto3: install kvstore with its extra, as in pip install '.[s3]'"
        ) from None
    return Bucket(*rest.partition("/")[::2])


def span_of(bounds: dict[str, bytes]) -> Span:
    if empty := [name for name, bound in bounds.items() if not bound]:  # most likely an unset variable
        raise click.UsageError(f"--{empty[0]} is empty: leave it out to mean every key")
    span = Span(bounds.get("start", b""), bounds.get("end")) & Span.of_prefix(bounds.get("prefix", b""))
    if span.empty:
        raise click.UsageError("no key lies within these bounds")
    return span


def keys_in(db: CommandClient, span: Span) -> Keys:
    return Keys(db.session, span, lambda: time.time_ns() // 1000)


def _bounds_of(source: Source) -> dict[str, bytes]:
    whole = bounds_of(Span.of_prefix(source.prefix))
    narrower = {name: bound for name, bound in bounds_of(source.span).items() if bound != whole.get(name)}
    return ({"prefix": source.prefix} if source.prefix else {}) | narrower


def keys_of(source: Source) -> str:
    return " ".join(f"--{name} '{shown(bound)}'" for name, bound in _bounds_of(source).items()) or "all keys"


def moments_of(catalog: Catalog) -> list[Json]:
    """The times are rounded inward, so that each can be restored."""
    return [
        {
            "from": time_text(era.marks.time_of(first) + 999),
            "to": time_text(era.marks.time_of(last)),
            "from_version": first,
            "to_version": last,
        }
        for era, first, last in catalog.stretches
    ]


@contextmanager
def failing_clearly() -> Iterator[None]:
    try:
        yield
    except BackupError as error:
        fail(str(error))


@click.command()
@click.argument("place")
@bounded
@click.option("--follow", is_flag=True, help="Go on until stopped.")
@click.option("--every", type=Seconds(), help=f"Store changes this often. [default: {DEFAULT_EVERY_S:g}s]")
@click.option(
    "--keep", type=Seconds(), help="Drop what is not needed to restore this long back, such as 30d."
)
@click.option("--list", "listing", is_flag=True, help="Show which moments it can restore. Needs no cluster.")
@click.option("--check", is_flag=True, help="Read all of it, and check it. Needs no cluster.")
@click.option("--max-lag", type=Seconds(), help="With --list, fail if the newest moment is older than this.")
@json_option
@connected(lasting=True)
def backup(
    db: CommandClient,
    place: str,
    bounds: dict[str, bytes],
    follow: bool,
    every: float | None,
    keep: float | None,
    listing: bool,
    check: bool,
    max_lag: float | None,
    as_json: bool,
) -> None:
    """Bring the backup at PLACE up to now. PLACE is a directory, or s3://BUCKET/PREFIX.

    The first run reads everything, and later runs only the changes, if they come within keep_past. A run that
    was stopped is continued by the next. It needs only a token that can read.
    """
    if (listing or check) and (follow or every or keep):
        raise click.UsageError(
            "--list and --check change nothing, so they take no --follow, --every or --keep"
        )
    if max_lag and not (listing or check):
        raise click.UsageError("--max-lag needs --list")
    with failing_clearly():
        where = place_at(place)
        if listing or check:
            return _inspect(where, check, max_lag, as_json)
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with progress("Backing up", is_quiet_in_a_log=follow) as report:
            writer = Writer(
                keys_in(db, span_of(bounds)),
                where,
                bounds.get("prefix", b""),
                lambda note: say(f"Note: {note}"),
                lambda done: report(done, None),
                keep,
                every or DEFAULT_EVERY_S,
            )
            try:
                catalog = db.run(writer.run(follow))
            except KeyboardInterrupt:
                say("Stopped. The next run goes on from here.")
                if follow:
                    return None
                raise
    newest, stored = moments_of(catalog)[-1], writer.tenure.stored_bytes
    if as_json:
        return print_json(_document(catalog) | {"stored_bytes": stored})
    return print(f"Backed up to {newest['to']}, version {newest['to_version']}, with {size(stored)} more.")


def _document(catalog: Catalog) -> Json:
    document: Json = {"cluster_id": catalog.source.cluster}
    for name, bound in _bounds_of(catalog.source).items():
        write_field(document, name, bound)
    ends = [era.marks.time_of(last) / 1e6 for era, _, last in catalog.stretches]
    return document | {
        "moments": moments_of(catalog),
        "lag_seconds": round(max(0.0, time.time() - ends[-1]), 3) if ends else None,
        "files": len(catalog.files),
        "bytes": sum(file.bytes for file in catalog.files),
    }


def _inspect(place: Place, check: bool, max_lag: float | None, as_json: bool) -> None:
    journal = Journal(place)
    newest = (catalog := journal.read()).find()
    if check:
        with progress("Checking") as report:
            faults = faults_of(journal, catalog, report)
    else:
        faults = journal.absent(catalog)
    catalog.spoilt = {fault.name for fault in faults}
    named = "; ".join(map(str, faults[:20])) + f"; and {len(faults) - 20:,} more" * (len(faults) > 20)
    if catalog.find() != newest:
        fail(f"{named} (delete any such file, and the next run takes a new base)")
    if faults:
        fail(named) if check else say(f"Note: {named}")
    document = _document(catalog)
    lag_s = document["lag_seconds"]
    if as_json:
        print_json(document)
    else:
        held = f"{size(document['bytes'])} in {plural(document['files'], 'file')}{', all sound' * check}"
        print(one_line(f"A backup of {keys_of(catalog.source)} of cluster {catalog.source.cluster}: {held}."))
        rows = [[str(cell) for cell in each.values()] for each in document["moments"]]
        if rows:
            print_table([["FROM", "TO", "FROM VERSION", "TO VERSION"], *rows])
        print(
            f"It is {lag_s:,.1f} s behind." if rows else "It can restore nothing yet: its base is unfinished."
        )
    if lag_s is None and (max_lag or check):
        fail("the backup's first base is unfinished; run the backup again")
    if max_lag and lag_s > max_lag:
        fail(f"the backup is {lag_s:,.1f} s behind, which is more than --max-lag")

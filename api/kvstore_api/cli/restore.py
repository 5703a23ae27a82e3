"""`kvstore restore`."""

import signal
import sys
from collections.abc import Callable
from contextlib import ExitStack, closing
from datetime import datetime, timedelta
from typing import NamedTuple

import click

from kvstore import Error
from kvstore.keys import Span
from kvstore_api.backup.catalog import Catalog, Era
from kvstore_api.backup.files import Unreadable
from kvstore_api.backup.journal import Journal
from kvstore_api.backup.places import BackupError
from kvstore_api.backup.reading import State
from kvstore_api.backup.restoring import Counts, Pages, Renaming, Restore, Scan, Stored
from kvstore_api.backup.source import EPOCH
from kvstore_api.cli.backup import failing_clearly, keys_in, keys_of, moments_of, place_at, span_of
from kvstore_api.cli.connection import (
    Bytes,
    CommandClient,
    Moment,
    bounded,
    connected,
    fail,
    status_of,
    with_locks_option,
)
from kvstore_api.cli.progress import progress
from kvstore_api.cli.terminal import plural, say

At = int | datetime | str | None


class Earlier(NamedTuple):
    """The state to go back to."""

    version: int
    span: Span
    #: What --into replaces.
    prefix: bytes
    read: Callable[[], Pages]


@click.command()
@click.argument("place", required=False)
@click.option("--at", type=Moment(), help="The version or time to go back to, such as -10m or 14:02.")
@bounded
@click.option("--into", type=Bytes(), metavar="PREFIX", help="Write under this prefix, in place of --prefix.")
@with_locks_option
@click.option("--dry-run", is_flag=True, help="Only say how many keys would be put and deleted.")
@click.option("--yes", "-y", is_flag=True, help="Do not ask.")
@connected(lasting=True)
def restore(
    db: CommandClient,
    place: str | None,
    at: At,
    bounds: dict[str, bytes],
    into: bytes | None,
    with_locks: bool,
    dry_run: bool,
    yes: bool,
) -> None:
    """Make keys what they were at a moment. That also deletes those that came later.

    It reads the backup at PLACE, by default its newest moment; or without PLACE the cluster's own past. It
    writes only the keys that differ. It is not atomic, and running it again finishes it.
    """
    if place is None and at is None:
        raise click.UsageError("say which moment to go back to, as in --at -10m, or name a backup")
    if into == b"":
        raise click.UsageError("--into is empty: leave it out to restore the keys under their own names")
    span = span_of(bounds)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with failing_clearly(), ExitStack() as cleanup:
        spoilt: list[Unreadable] = []
        while True:
            try:
                if place is None:
                    earlier = _of_the_past(db, span, bounds, at, cleanup)
                else:
                    earlier = _of_a_backup(Journal(place_at(place)), span, bounds, at, cleanup, spoilt)
                renaming = Renaming(earlier.prefix, into) if into else Renaming()
                work = Restore(keys_in(db, renaming.span(earlier.span)), earlier.read, renaming, with_locks)
                plan = _plan(db, work)
                break
            except Unreadable as fault:  # An older base may do without that file.
                if fault.name in [each.name for each in spoilt]:
                    raise
                spoilt.append(fault)
        _note(plan)
        what = f"put {plural(plan.puts, 'key')} and delete {plan.deletes:,}"
        if dry_run:
            return print(f"Would {what}, to restore version {earlier.version}.")
        if plan.puts or plan.deletes:
            if not yes:
                _ask(what)
            plan = _apply(db, work, plan, earlier.version)
    return print(
        f"Restored version {earlier.version}: put {plural(plan.puts, 'key')} and deleted {plan.deletes:,}."
    )


def _of_the_past(
    db: CommandClient, span: Span, bounds: dict[str, bytes], at: At, cleanup: ExitStack
) -> Earlier:
    keys = keys_in(db, span)
    version = db.run(keys.version_at(None if isinstance(at, str) else at))
    snapshot = cleanup.enter_context(db.snapshot(start=span.start or None, end=span.end, at=version))
    return Earlier(version, span, bounds.get("prefix", b""), lambda: Scan(keys, snapshot.id))


def _of_a_backup(
    journal: Journal,
    span: Span,
    bounds: dict[str, bytes],
    at: At,
    cleanup: ExitStack,
    spoilt: list[Unreadable],
) -> Earlier:
    catalog = journal.read()
    source, (era, version) = catalog.source, _moment_in(catalog, at)
    catalog.spoilt = {fault.name for fault in spoilt}
    if spoilt and not catalog.base_for(era, version):
        raise spoilt[0]
    for fault in spoilt[-1:]:
        say(f"Note: {fault}, so an older base is used.")
    if not bounds:
        span = source.span
    elif not source.span.covers(span):
        raise BackupError(f"the backup has only {keys_of(source)}, and these bounds reach beyond that")
    state = cleanup.enter_context(closing(State(journal, catalog, era, version, span)))
    with progress("Reading") as report:
        state.fold_changes(lambda done: report(done, None))
    return Earlier(version, span, bounds.get("prefix", source.prefix), lambda: Stored(state.pages()))


def _moment_in(catalog: Catalog, at: At) -> tuple[Era, int]:
    if isinstance(at, datetime):
        found = catalog.find(unix_us=(at - EPOCH) // timedelta(microseconds=1))
    else:
        found = catalog.find(at if isinstance(at, int) else None)
    if found:
        return found
    words = "versions {from_version} to {to_version}" if isinstance(at, int) else "{from} to {to}"
    held = ", and ".join(words.format_map(each) for each in moments_of(catalog)[-10:])
    raise BackupError(
        f"the backup does not have that moment; it has {held}"
        if held
        else "the backup can restore nothing yet, since its base is unfinished"
    )


def _plan(db: CommandClient, work: Restore) -> Counts:
    with progress("Comparing") as report:
        return db.run(work.plan(lambda counts: report(plural(counts.compared, "key"), None)))


def _note(plan: Counts) -> None:
    if plan.expired:
        say(f"Note: left out {plural(plan.expired, 'key')} whose deadline has passed since.")
    if plan.of_locks:
        say(f"Note: left out {plural(plan.of_locks, 'key')} of locks' queues; --with-locks restores them.")


def _ask(what: str) -> None:
    if not sys.stdin.isatty():
        fail(f"this would {what}; with no terminal to ask on, say --yes (nothing was written)")
    if not click.confirm(f"This will {what}. Go on?", err=True):
        fail("nothing was written")


def _apply(db: CommandClient, work: Restore, plan: Counts, version: int) -> Counts:
    unfinished, total = (
        f"the restore is unfinished; run it again with --at {version}",
        plan.puts + plan.deletes,
    )
    try:
        with progress("Restoring") as report:

            def show(counts: Counts) -> None:
                report(plural(done := counts.puts + counts.deletes, "key"), min(1.0, done / total))

            return db.run(work.apply(show))
    except (Error, BackupError) as error:
        fail(f"{error} ({unfinished})", status_of(error) if isinstance(error, Error) else 1)
    except KeyboardInterrupt:
        say(f"Stopped: {unfinished}.")
        raise

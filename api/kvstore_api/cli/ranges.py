"""`kvstore range`, `count` and `watch`."""

import select
import shutil
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from itertools import chain, islice
from typing import Any

import click

from kvstore import Changes, Event, Item, Watch
from kvstore.client import items as wire
from kvstore_api.cli.connection import (
    Bytes,
    CommandClient,
    Seconds,
    at_option,
    connected,
    json_option,
    prefixed,
    print_json,
    print_number,
    stale_option,
)
from kvstore_api.cli.keys import item_json
from kvstore_api.cli.terminal import aligned, clip, moment, say, shown, width, widths_of

#: A table's columns are fitted to this many first rows, so that it can be printed as it arrives.
FITTED_ROWS = 1000

null_option = click.option("--null", "-0", is_flag=True, help="In a pipe, end each field with a zero byte.")


def print_exact(null: bool, *fields: bytes) -> None:
    sys.stdout.buffer.write(b"\0".join(fields) + b"\0" if null else b"\t".join(fields) + b"\n")


@click.command("range")
@prefixed
@click.option("--limit", type=click.IntRange(0), metavar="N", help="At most this many.")
@click.option("--reverse", is_flag=True, help="From the last key down.")
@click.option("--keys-only", is_flag=True, help="No values.")
@click.option("--delimiter", type=Bytes(), help="List one level of keys, like a directory.")
@stale_option
@at_option
@json_option
@null_option
@connected()
def range_(
    db: CommandClient,
    bounds: dict[str, bytes],
    limit: int | None,
    reverse: bool,
    keys_only: bool,
    delimiter: bytes | None,
    stale: bool,
    at: int | datetime | str | None,
    as_json: bool,
    null: bool,
) -> None:
    """List keys and values, in order.

    A terminal gets a table. A pipe gets the exact bytes of key, tab, value and newline.
    """
    source = db if at is None else db.past_of(bounds, at, stale)
    options: dict[str, Any] = {**bounds, "reverse": reverse, "limit": limit} | (
        {"stale": stale} if at is None else {}
    )
    if keys_only or delimiter is not None:
        for key in source.keys(**options, delimiter=delimiter):
            if as_json:
                folded = delimiter and delimiter in key[len(bounds.get("prefix", b"")) :]
                fields: wire.Json = {}
                wire.write_field(fields, "prefix" if folded else "key", key)
                print_json(fields)
            elif sys.stdout.isatty():
                print(shown(key))
            else:
                print_exact(null, key)
        return
    items = source.range(**options)
    if as_json:
        for item in items:
            print_json(item_json(item))
    elif sys.stdout.isatty():
        _print_items(items)
    else:
        for item in items:
            print_exact(null, item.key, item.value)


def _print_items(items: Iterator[Item]) -> None:
    columns = shutil.get_terminal_size().columns
    rows = (
        [
            shown(item.key),
            shown(item.value[: 4 * columns]),
            str(item.version),
            moment(item.expires_at) if item.expires_at else "",
        ]
        for item in items
    )
    first = list(islice(rows, FITTED_ROWS))
    if not first:
        return say("No keys.")
    header = ["KEY", "VALUE", "VERSION", "EXPIRES" if any(row[3] for row in first) else ""]
    widths = widths_of([header, *first])
    shared = columns - widths[2] - widths[3] - (6 if header[3] else 4)
    widths[0] = min(widths[0], max(shared - widths[1], shared * 2 // 3, 3))
    widths[1] = room = max(5, shared - widths[0])
    if len(first) < FITTED_ROWS:
        widths[1] = min(room, widths_of([header, *first])[1])
    for key, value, *rest in chain([header], first, rows):
        if width(key) > widths[0]:  # A key is never clipped, so a long one gets a line of its own.
            print(key)
            key = ""
        print(aligned([key, clip(value, room), *rest], widths))


@click.command()
@prefixed
@stale_option
@at_option
@json_option
@connected()
def count(
    db: CommandClient, bounds: dict[str, bytes], stale: bool, at: int | datetime | str | None, as_json: bool
) -> None:
    """Print the number of keys in a range."""
    keys, size = db.size_of(bounds, stale, None if at is None else db.past_of(bounds, at, stale).version)
    print_number(keys, {"count": keys, "bytes": size}, as_json)


@click.command()
@prefixed
@click.option("--initial", is_flag=True, help="Begin with the present items.")
@click.option("--cursor", help="Go on from the event that had this cursor in --json.")
@click.option("--duration", type=Seconds(), help="Stop after this long.")
@json_option
@null_option
@connected(lasting=True)
def watch(
    db: CommandClient,
    bounds: dict[str, bytes],
    initial: bool,
    cursor: str | None,
    duration: float | None,
    as_json: bool,
    null: bool,
) -> None:
    """Print the changes to a range as they happen.

    A line has put, delete or expire, then the key, then the value.
    """
    with db.watch(**bounds, initial=initial, cursor=cursor, duration=duration) as events:
        close_with_pipe(events)
        for event in events:
            word = "expire" if event.expired else event.type
            if as_json:
                print_json(_event_json(event))
            elif sys.stdout.isatty():
                print(f"{word:6}  {shown(event.key)}  {shown(event.value or b'')}".rstrip())
            else:
                print_exact(null, word.encode(), event.key, event.value or b"")
            sys.stdout.flush()


def close_with_pipe(events: Watch | Changes) -> None:
    """Let `kvstore watch | head -1` end at once, and not only at the change after."""
    if sys.stdout.isatty():
        say("Watching. Ctrl-C stops.")
    elif hasattr(select, "poll"):
        threading.Thread(target=_await_broken_pipe, args=[events], daemon=True).start()


def _await_broken_pipe(events: Watch | Changes) -> None:
    poll = select.poll()
    with suppress(OSError):  # It is no file.
        poll.register(sys.stdout, select.POLLERR)
        poll.poll()
        events.close()


def _event_json(event: Event) -> wire.Json:
    fields = item_json(Item(event.key, event.value or b"", event.version, event.expires_at))
    if event.value is None:
        del fields["value"]
    return {
        "type": event.type,
        **fields,
        **({"expired": True} if event.expired else {}),
        "cursor": event.cursor,
    }

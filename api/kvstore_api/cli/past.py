"""`kvstore history`, `changes` and `settings`."""

import sys
from collections.abc import Callable
from datetime import datetime

import click
import orjson

from kvstore import Change
from kvstore.client.items import Json, write_field
from kvstore_api.cli.connection import (
    Bytes,
    CommandClient,
    Moment,
    Seconds,
    connected,
    json_option,
    prefixed,
    print_json,
)
from kvstore_api.cli.keys import item_json
from kvstore_api.cli.ranges import close_with_pipe, null_option, print_exact
from kvstore_api.cli.terminal import moment, one_line, print_table, say, shown
from kvstore_api.config import size_in
from kvstore_api.durations import seconds_in


def _change_json(change: Change) -> Json:
    fields: Json = {"type": change.type}
    write_field(fields, "key", change.key)
    if change.value is not None:
        write_field(fields, "value", change.value)
    optional = {
        "expires_at": change.expires_at,
        "expired": change.expired,
        "previous": change.previous and item_json(change.previous),
        "by": change.by,
    }
    return fields | {"version": change.version} | {name: each for name, each in optional.items() if each}


def _print_change(change: Change, with_key: bool, null: bool) -> None:
    word = "expire" if change.expired else change.type
    if not sys.stdout.isatty():
        print_exact(
            null, b"%d" % change.version, word.encode(), *[change.key] * with_key, change.value or b""
        )
        return
    cells = [str(change.version), f"{word:6}", *[shown(change.key)] * with_key, shown(change.value or b"")]
    cells += [f"(until {moment(change.expires_at)})"] if change.expires_at else []
    cells += [f"(by {one_line(change.by)})"] if change.by else []
    print("  ".join(filter(None, cells)))


@click.command()
@click.argument("key", type=Bytes())
@click.option("--limit", type=click.IntRange(0), metavar="N", help="At most this many.")
@json_option
@null_option
@connected()
def history(db: CommandClient, key: bytes, limit: int | None, as_json: bool, null: bool) -> None:
    """List a key's changes, newest first, as far back as the past is kept.

    A line has the version, then put, delete, expire or touch, then the value.
    """
    change = None
    for change in db.history(key, limit=limit):
        print_json(_change_json(change)) if as_json else _print_change(change, False, null)
    if change is None and sys.stdout.isatty():
        say("No changes are kept of this key.")


@click.command()
@prefixed
@click.option("--after", type=Moment(), help="Begin after this version or time, such as -10m. [default: now]")
@click.option("--previous", is_flag=True, help="With --json, add the item that each change replaced.")
@click.option("--duration", type=Seconds(), help="Stop after this long.")
@json_option
@null_option
@connected(lasting=True)
def changes(
    db: CommandClient,
    bounds: dict[str, bytes],
    after: int | datetime | str | None,
    previous: bool,
    duration: float | None,
    as_json: bool,
    null: bool,
) -> None:
    """Print the commits to a range in order, each whole, and go on as they happen.

    A line has the commit's version, then put, delete, expire or touch, then the key and the value. With
    --json, a line is a commit. To resume, give --after the version of the last one.
    """
    if previous and not as_json:
        raise click.UsageError("--previous needs --json")
    start = None if isinstance(after, str) else after
    with db.changes(
        bounds.get("start"),
        bounds.get("end"),
        prefix=bounds.get("prefix"),
        after=start,
        previous=previous,
        duration=duration,
    ) as commits:
        close_with_pipe(commits)
        for commit in commits:
            if as_json:
                print_json({"version": commit.version, "changes": list(map(_change_json, commit.changes))})
            else:
                for change in commit.changes:
                    _print_change(change, True, null)
            sys.stdout.flush()


def _whole(parse: Callable[[str], float]) -> Callable[[str], int]:
    return lambda text: max(-1, min(round(parse(text)), 1 << 62))


_SETTINGS: dict[str, tuple[Callable[[str], object], str]] = {
    "quotas": (orjson.loads, """JSON such as [{"prefix": "a/", "bytes": 1000}], or use `kvstore quota`"""),
    "overlay": (str, ""),
    "keep_past": (_whole(seconds_in), "a time such as 600, 12h or 7d"),
    "copy_rate": (_whole(size_in), "the bytes for each second, such as 20MB"),
}


@click.command()
@click.argument("name", required=False)
@click.argument("value", required=False)
@json_option
@connected()
def settings(db: CommandClient, name: str | None, value: str | None, as_json: bool) -> None:
    """Show the cluster's settings or one of them, or change that to VALUE.

    keep_past is how long the past can be read, such as 3600, 12h or 7d. copy_rate is how much copies may
    bring to one node in a second, such as 20MB. replicas is how many copies each key has. overlay is
    chord or can.
    """
    known, name = db.fetch("/v1/settings"), name and name.replace("-", "_")
    if name is not None and name not in known:
        raise click.UsageError(f"there is no setting {name!r}; there are {', '.join(known)}")
    if name and value is not None:
        parse, example = _SETTINGS.get(name, (_whole(int), "a whole number"))
        try:
            parsed = parse(value)
        except (ValueError, OverflowError):
            raise click.UsageError(f"{value!r} is no value for {name}; write {example}") from None
        known = db.patch("/v1/settings", {name: parsed})
    if as_json:
        print_json({name: known[name]} if name and value is None else known)
    elif name and value is None:
        print(_text(known[name]))
    else:
        print_table([[one_line(each), _text(known[each])] for each in known])


def _text(value: object) -> str:
    return one_line(value if isinstance(value, str) else orjson.dumps(value).decode())

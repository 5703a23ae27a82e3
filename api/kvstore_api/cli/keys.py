"""`kvstore get`, `put`, `delete`, `add` and `touch`."""

import sys
from datetime import datetime
from typing import BinaryIO

import click

from kvstore import Item
from kvstore.client.items import MAX_VALUE_BYTES, Json, write_field
from kvstore_api.cli.connection import (
    Bytes,
    CommandClient,
    Seconds,
    at_option,
    bounded,
    connected,
    fail,
    json_option,
    print_json,
    print_number,
    stale_option,
)
from kvstore_api.cli.terminal import plural, shown

if_version_option = click.option(
    "--if-version",
    type=click.IntRange(0),
    metavar="N",
    help="Only if the key has this version; 0 for absent.",
)


def item_json(item: Item) -> Json:
    fields: Json = {}
    write_field(fields, "key", item.key)
    write_field(fields, "value", item.value)
    return fields | {"version": item.version} | ({"expires_at": item.expires_at} if item.expires_at else {})


@click.command()
@click.argument("key", type=Bytes())
@stale_option
@at_option
@json_option
@connected()
def get(db: CommandClient, key: bytes, stale: bool, at: int | datetime | str | None, as_json: bool) -> None:
    """Print a key's value.

    A pipe gets its exact bytes, and a terminal gets control characters escaped.
    """
    item = (
        db.get(key, stale=stale)
        if at is None
        else db.past_of({"start": key, "end": key + b"\0"}, at, stale).get(key)
    )
    if item is None:
        fail(f"there {'is' if at is None else 'was'} no key '{shown(key)}'")
    if as_json:
        print_json(item_json(item))
    elif sys.stdout.isatty():
        print(shown(item.value, keep="\n\t\\").removesuffix("\n"))
    else:
        sys.stdout.buffer.write(item.value)


@click.command()
@click.argument("key", type=Bytes())
@click.argument("value", type=Bytes(), required=False)
@click.option("--file", type=click.File("rb"), help="Take the value from this file; - is standard input.")
@click.option("--ttl", type=Seconds(), help="Expire after this long, such as 30, 10m or 7d.")
@click.option("--keep-ttl", is_flag=True, help="Leave the key's deadline as it is.")
@if_version_option
@json_option
@connected()
def put(
    db: CommandClient,
    key: bytes,
    value: bytes | None,
    file: BinaryIO | None,
    ttl: float | None,
    keep_ttl: bool,
    if_version: int | None,
    as_json: bool,
) -> None:
    """Store a value, and print its version.

    The value is the argument, the file, or else standard input.
    """
    if (value is not None and file) or (value is None and not file and sys.stdin.isatty()):
        raise click.UsageError("give the value once: as an argument, with --file, or through a pipe")
    if keep_ttl and ttl:
        raise click.UsageError("give --ttl or --keep-ttl, not both")
    if value is None:
        value = (file or sys.stdin.buffer).read(MAX_VALUE_BYTES + 1)
    version = db.put(key, value, ttl=ttl, if_version=if_version, keep_ttl=keep_ttl)
    print_number(version, {"version": version}, as_json)


@click.command()
@click.argument("key", type=Bytes(), required=False)
@if_version_option
@bounded
@click.option("--all", "everything", is_flag=True, help="Delete every key.")
@click.option(
    "--yes", "-y", is_flag=True, help="Do not ask before deleting a range. Scripts are never asked."
)
@json_option
@connected()
def delete(
    db: CommandClient,
    key: bytes | None,
    if_version: int | None,
    bounds: dict[str, bytes],
    everything: bool,
    yes: bool,
    as_json: bool,
) -> None:
    """Delete a key or a range, and print how many keys went."""
    if (key is not None) + bool(bounds) + everything != 1:
        raise click.UsageError("give one of: a KEY; a range (--prefix, --start, --end); --all")
    if key is not None:
        deleted = int(db.delete(key, if_version=if_version))
        if not deleted:
            fail(f"there is no key '{shown(key)}'")
    else:
        if if_version is not None:
            raise click.UsageError("--if-version is for one key, not for a range")
        if empty := [name for name, bound in bounds.items() if not bound]:  # most likely an unset variable
            raise click.UsageError(f"--{empty[0]} is empty: leave it out, or use --all to delete every key")
        if sys.stdin.isatty() and not yes:
            _confirm(db, bounds)
        deleted = db.delete_range(**bounds, all=everything)
    print_number(deleted, {"deleted": deleted}, as_json)


@click.command(context_settings={"ignore_unknown_options": True})  # So that N may be negative.
@click.argument("key", type=Bytes())
@click.argument("amount", metavar="[N]", type=int, default=1)
@click.option("--min", "least", type=int, metavar="N", help="Refuse a sum below this.")
@click.option("--max", "most", type=int, metavar="N", help="Refuse a sum above this.")
@click.option("--ttl", type=Seconds(), help="Expire after this long. Without it, the expiry stays.")
@if_version_option
@json_option
@connected()
def add(
    db: CommandClient,
    key: bytes,
    amount: int,
    least: int | None,
    most: int | None,
    ttl: float | None,
    if_version: int | None,
    as_json: bool,
) -> None:
    """Add N, or 1, to a decimal number, and print the sum. An absent key counts as 0."""
    if key.startswith(b"--"):  # Most likely a mistyped option, which this command cannot tell from a key.
        raise click.UsageError(f"no such option: {shown(key)}")
    total = db.add(key, amount, min=least, max=most, ttl=ttl, if_version=if_version)
    print_number(total, {"value": str(total)}, as_json)


@click.command()
@click.argument("key", type=Bytes())
@click.option("--ttl", type=Seconds(), required=True, help="Expire this long from now.")
@if_version_option
@json_option
@connected()
def touch(db: CommandClient, key: bytes, ttl: float, if_version: int | None, as_json: bool) -> None:
    """Give a key a new deadline, and print its version, which stays as it is."""
    version = db.touch(key, ttl, if_version=if_version)
    print_number(version, {"version": version}, as_json)


def _confirm(db: CommandClient, bounds: dict[str, bytes]) -> None:
    words = {"prefix": "that begin with", "start": "from", "end": "below"}
    which = " ".join(f"{words[name]} '{shown(bound)}'" for name, bound in bounds.items()) or "in the cluster"
    if not click.confirm(f"Delete all keys {which} (now {plural(db.size_of(bounds)[0], 'key')})?", err=True):
        fail("nothing was deleted")

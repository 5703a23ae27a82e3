"""`kvstore token`, `quota` and `usage`."""

import os
import time
from collections.abc import Iterator
from urllib.parse import quote

import click

from kvstore import ConditionFailed, Forbidden, OutcomeUnknown
from kvstore.client.items import Json, read_field, target, write_field
from kvstore.client.session import json_of
from kvstore_api.cli.connection import (
    Bytes,
    CommandClient,
    Seconds,
    connected,
    fail,
    json_option,
    prefixed,
    print_json,
    status_of,
)
from kvstore_api.cli.terminal import moment, one_line, print_table, say, shown, size
from kvstore_api.config import size_in

_ROLES = ("read", "write", "admin")
_MOST_TRIES = 10


@click.group()
def token() -> None:
    """Create, list and revoke the tokens that the cluster keeps. It takes an admin's token."""


@token.command()
@click.argument("name")
@click.option(
    "--grant",
    "grants",
    multiple=True,
    required=True,
    metavar="ROLE[:PREFIX]",
    help="read, write or admin, for a prefix or for every key. It may be repeated.",
)
@click.option("--expires", type=Seconds(), help="It stops working after this long, such as 90d.")
@click.option("--rate", type=float, metavar="N", help="Operations a second on each node.")
@json_option
@connected()
def create(
    db: CommandClient,
    name: str,
    grants: tuple[str, ...],
    expires: float | None,
    rate: float | None,
    as_json: bool,
) -> None:
    """Create a token, and print its secret, which is shown only this once."""
    wanted = {"name": name, "grants": list(map(_grant, grants)), "rate": rate}
    try:
        created = db.post(
            "/v1/tokens", wanted | {"expires_at": expires and time.time() + expires}, repeatable=False
        )
    except OutcomeUnknown as error:
        fail(f"{error} (if `kvstore token list` shows it, revoke it, and create it again)", status_of(error))
    print_json(created) if as_json else print(created["secret"])


def _grant(text: str) -> Json:
    role, colon, prefix = text.partition(":")
    if role not in _ROLES or (colon and not prefix):  # The latter is most likely an unset variable.
        raise click.UsageError(f"{text!r} is no grant; write one such as write:app/, or read for every key")
    grant: Json = {"role": role}
    write_field(grant, "prefix", os.fsencode(prefix))
    return grant


@token.command("list")
@json_option
@connected()
def list_(db: CommandClient, as_json: bool) -> None:
    """List them, without their secrets. Those in the nodes' files are not among them."""
    rows = [["NAME", "GRANTS", "EXPIRES", "RATE"]]
    for each in db.fetch("/v1/tokens")["tokens"]:
        if as_json:
            print_json(each)
        grants = [f"{g['role']}:{shown(read_field(g, 'prefix'))}".removesuffix(":") for g in each["grants"]]
        expires = moment(each["expires_at"]) if "expires_at" in each else "-"
        rows.append([one_line(each["name"]), " ".join(grants), expires, str(each.get("rate", "-"))])
    if not as_json:
        print_table(rows)


@token.command()
@click.argument("name")
@connected()
def revoke(db: CommandClient, name: str) -> None:
    """Revoke a token on every node, which also ends its watches."""
    db.send_once("DELETE", f"/v1/tokens/{quote(os.fsencode(name), safe='')}")
    say(f"Revoked {name}.")


@click.command()
@click.argument("prefix", type=Bytes())
@click.argument("amount", metavar="SIZE")
@connected()
def quota(db: CommandClient, prefix: bytes, amount: str) -> None:
    """Limit the keys and values under a prefix to SIZE, such as 10GB; or with `none` lift the limit."""
    try:
        own: list[Json] = [] if amount == "none" else [{"bytes": size_in(amount)}]
    except ValueError as error:
        raise click.UsageError(f"{amount!r} is no size; {error}, or none") from None
    for each in own:
        write_field(each, "prefix", prefix)
    for tries_left in reversed(range(_MOST_TRIES)):
        reply = db.run(db.session.read("/v1/settings"))
        others = [each for each in json_of(reply)["quotas"] if read_field(each, "prefix") != prefix]
        try:
            db.send_once(
                "PATCH", "/v1/settings", {"quotas": others + own}, {"If-Match": reply.headers["etag"]}
            )
            break
        except ConditionFailed:
            if not tries_left:
                raise
    say(f"'{shown(prefix)}' has {'a quota of ' + size(own[0]['bytes']) if own else 'no quota'}.")


@click.command()
@prefixed
@click.option("--delimiter", type=Bytes(), default="/", show_default=True, help="Where a prefix ends.")
@json_option
@connected()
def usage(db: CommandClient, bounds: dict[str, bytes], delimiter: bytes, as_json: bool) -> None:
    """Show the keys and bytes under each prefix of the next level, and their quotas."""
    shown_columns = 4
    try:
        quotas = {read_field(each, "prefix"): each["bytes"] for each in db.fetch("/v1/settings")["quotas"]}
    except Forbidden:
        quotas, shown_columns = {}, 3
    rows = [["PREFIX", "KEYS", "SIZE", "QUOTA"]]
    for each in _prefixes(db, bounds, delimiter):
        prefix, is_direct = read_field(each, "prefix"), each.get("direct")
        limit = None if is_direct else quotas.get(prefix)
        if as_json:
            print_json(each if limit is None else each | {"quota": limit})
        else:
            name = f"{shown(prefix)} (other keys)".lstrip() if is_direct else shown(prefix)
            rows.append(
                [name, f"{each['count']:,}", size(each["bytes"]), "-" if limit is None else size(limit)]
            )
    if not as_json:
        print_table([row[:shown_columns] for row in rows])


def _prefixes(db: CommandClient, bounds: dict[str, bytes], delimiter: bytes) -> Iterator[Json]:
    """The keys that lie under none come last, added up over all pages."""
    page: Json = {"cursor": ""}
    direct: Json = {"count": 0, "bytes": 0}
    while page["cursor"] is not None:
        page = db.fetch(target("/v1/usage", **bounds, delimiter=delimiter, cursor=page["cursor"] or None))
        for each in page["prefixes"]:
            if each.get("direct"):
                direct = each | {name: direct[name] + each[name] for name in ("count", "bytes")}
            else:
                yield each
    if direct["count"]:
        yield direct

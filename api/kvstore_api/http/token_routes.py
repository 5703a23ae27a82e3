"""The tokens that the cluster keeps, and the caller's own."""

from __future__ import annotations

import hashlib
import re
from typing import Annotated, Literal

import msgspec
from msgspec import UNSET, Meta, UnsetType

from kvstore.admin.drafts import Wish
from kvstore.contents.cluster_settings import Grant, KeptToken
from kvstore.operations import Failure
from kvstore_api.http import documents, entries, limits, parameters, replies
from kvstore_api.http.exchange import Exchange
from kvstore_api.http.parameters import bad_request
from kvstore_api.http.replies import Reply
from kvstore_api.timestamps import unix_us_in
from kvstore_api.tokens import KEPT_MARK, TokenRole

_NAME = "[A-Za-z0-9][A-Za-z0-9._@:+-]{0,127}"
MOST_GRANTS = 64
_EXAMPLE = '{"name": "billing", "grants": [{"prefix": "invoice/", "role": "write"}]}'


class GrantJson(msgspec.Struct, forbid_unknown_fields=True):
    role: Literal["read", "write", "admin"]
    prefix: str | UnsetType = UNSET
    prefix_base64: entries.Base64 | UnsetType = UNSET


class TokenJson(msgspec.Struct, forbid_unknown_fields=True):
    name: Annotated[str, Meta(extra_json_schema={"pattern": f"^{_NAME}$"})]
    grants: Annotated[list[GrantJson], Meta(min_length=1, max_length=MOST_GRANTS)]
    expires_at: Annotated[float | str | None, Meta(description="Unix seconds, or an RFC 3339 time.")] = None
    rate: Annotated[float, Meta(ge=0.001, le=1e9, description="Operations a second on each node.")] | None = (
        None
    )


async def own(exchange: Exchange) -> Reply:
    token = exchange.token
    prefixes = token.prefixes and [prefix.decode(errors="replace") for prefix in token.prefixes]
    lowest = TokenRole(min(grant.role for grant in token.grants))
    known = {"name": token.name or None, "role": lowest.name.lower(), "prefixes": prefixes}
    return replies.json(known | _rights(token.grants, token.expires_us, token.rate))


async def create(exchange: Exchange) -> Reply:
    _check(exchange)
    node, wanted = (
        exchange.service.node,
        entries.decode_json(await exchange.body(128 << 10, "this body"), TokenJson, _EXAMPLE),
    )
    if not re.fullmatch(_NAME, wanted.name):
        raise bad_request(
            "a name has up to 128 letters, digits and ._@:+-, and begins with a letter or a digit"
        )
    if (in_file := exchange.service.credentials.tokens) and wanted.name in in_file.names:
        raise bad_request(f"the tokens file has a token {wanted.name!r} already; pick another name")
    grants = tuple(
        Grant(entries.prefix_of(each.prefix, each.prefix_base64), TokenRole[each.role.upper()].value)
        for each in wanted.grants
    )
    if len({grant.prefix for grant in grants}) < len(grants):
        raise bad_request("two grants have the same prefix; keep one of them")
    secret = KEPT_MARK + exchange.service.secret_bytes(24).hex()
    expires_us = _expiry(wanted.expires_at, node.host.wall_us())
    token = KeptToken(
        wanted.name, hashlib.sha256(secret.encode()).digest(), grants, expires_us, wanted.rate or 0.0
    )
    exchange.audited = document = _document(token)
    await exchange.take_work(limits.WORK_PER_TREE)
    await node.configuring.change(Wish(create=token))
    reply = replies.json(document | {"secret": secret}, 201)
    reply.headers += b"Cache-Control: no-store\r\n"
    return reply


async def list_(exchange: Exchange) -> Reply:
    _check(exchange)
    node = exchange.service.node
    await exchange.take_work(limits.WORK_PER_OPERATION * len(node.contents.settings.tokens))
    await node.configuring.read()
    tokens = sorted(node.contents.settings.tokens.values(), key=lambda token: token.name)
    return replies.json({"tokens": list(map(_document, tokens))})


async def revoke(exchange: Exchange) -> Reply:
    _check(exchange)
    if not re.fullmatch(_NAME, name := exchange.key.decode(errors="replace")):
        raise Failure("not_found", f"the cluster keeps no token {parameters.quoted(exchange.key)}")
    await exchange.take_work(limits.WORK_PER_TREE)
    await exchange.service.node.configuring.change(Wish(revoke=name))
    exchange.audited = {"name": name}  # Not before, since it may be a secret that was given by mistake.
    return replies.json({"revoked": name})


def _check(exchange: Exchange) -> None:
    if not exchange.service.credentials.tokens:
        raise bad_request(
            "this node asks for no token, so none would be checked; give every node a tokens_file"
        )


def _expiry(given: float | str | None, now_us: int) -> int:
    if given is None:
        return 0
    try:
        expires_us = unix_us_in(given) if isinstance(given, str) else round(min(max(given, 0), 1e12) * 1e6)
    except ValueError:
        raise bad_request("expires_at is Unix seconds, or a time such as 2030-01-05T14:02:00Z") from None
    if not now_us < expires_us <= entries.MAX_EXPIRES_AT * 10**6:
        raise bad_request("expires_at must be in the future, and before the year 2255")
    return expires_us


def _document(token: KeptToken) -> documents.Document:
    return {"name": token.name} | _rights(token.grants, token.expires_us, token.rate)


def _rights(grants: tuple[Grant, ...], expires_us: int, rate: float) -> documents.Document:
    listed = [{"prefix": grant.prefix, "role": TokenRole(grant.role).name.lower()} for grant in grants]
    optional = {"expires_at": expires_us / 1e6, "rate": int(rate) if rate.is_integer() else rate}
    return {"grants": documents.of_report(listed)} | {name: each for name, each in optional.items() if each}

"""The cluster's settings."""

from __future__ import annotations

from typing import Annotated

import msgspec
from msgspec import UNSET, Meta, UnsetType

from kvstore.admin.drafts import Wish
from kvstore.contents.cluster_settings import ClusterSettings, Quota
from kvstore.operations import PRESENT
from kvstore.ring.position import MOST_SEGMENTS
from kvstore.ring.ring import OVERLAYS
from kvstore_api.http import documents, entries, limits, parameters, replies
from kvstore_api.http.entries import decode_json
from kvstore_api.http.exchange import Exchange
from kvstore_api.http.parameters import bad_request
from kvstore_api.http.replies import Reply

LEAST_KEEP_PAST_S = 300
MOST_KEEP_PAST_S = 10 * 365 * 86400
_KeepPast = Annotated[
    int, Meta(extra_json_schema={"minimum": LEAST_KEEP_PAST_S, "maximum": MOST_KEEP_PAST_S})
]
LEAST_COPY_RATE = 1_000_000
MOST_COPY_RATE = 1 << 40
_CopyRate = Annotated[int, Meta(extra_json_schema={"minimum": LEAST_COPY_RATE, "maximum": MOST_COPY_RATE})]
MOST_QUOTAS = 10_000
_EXAMPLE = '{"keep_past": 86400, "copy_rate": 20000000}'


class QuotaJson(msgspec.Struct, forbid_unknown_fields=True):
    bytes: Annotated[int, Meta(ge=0, le=(1 << 53) - 1)]
    prefix: str | UnsetType = UNSET
    prefix_base64: entries.Base64 | UnsetType = UNSET


class SettingsJson(msgspec.Struct, forbid_unknown_fields=True):
    keep_past: _KeepPast | UnsetType = UNSET
    copy_rate: _CopyRate | UnsetType = UNSET
    quotas: Annotated[list[QuotaJson], Meta(max_length=MOST_QUOTAS)] | UnsetType = UNSET
    replicas: Annotated[int, Meta(extra_json_schema={"minimum": 1, "maximum": MOST_SEGMENTS})] | UnsetType = (
        UNSET
    )
    overlay: Annotated[str, Meta(extra_json_schema={"enum": list(OVERLAYS)})] | UnsetType = UNSET


async def read(exchange: Exchange) -> Reply:
    exchange.token.check_unconfined()
    await exchange.take_work()
    return _reply(exchange, await exchange.service.node.configuring.read())


async def change(exchange: Exchange) -> Reply:
    node, if_version = exchange.service.node, parameters.condition(exchange.request)
    wanted = decode_json(await exchange.body(2 << 20, "this body"), SettingsJson, _EXAMPLE)
    if wanted.keep_past is not UNSET and not LEAST_KEEP_PAST_S <= wanted.keep_past <= MOST_KEEP_PAST_S:
        raise bad_request(
            f"keep_past is from {LEAST_KEEP_PAST_S} seconds to {MOST_KEEP_PAST_S // 86400} days"
        )
    if wanted.copy_rate is not UNSET and not LEAST_COPY_RATE <= wanted.copy_rate <= MOST_COPY_RATE:
        raise bad_request(f"copy_rate is from {LEAST_COPY_RATE} to {MOST_COPY_RATE} bytes a second")
    if wanted.replicas is not UNSET and not 1 <= wanted.replicas <= MOST_SEGMENTS:
        raise bad_request(f"replicas is from 1 to {MOST_SEGMENTS}")
    if wanted.overlay not in (UNSET, *OVERLAYS):
        raise bad_request(f"overlay is {' or '.join(OVERLAYS)}")
    await exchange.take_work(limits.WORK_PER_TREE)
    numbers = ClusterSettings(
        0, wanted.keep_past or 0, wanted.copy_rate or 0, (), wanted.replicas or 0, wanted.overlay or ""
    )
    wish = Wish(numbers, None if if_version == PRESENT else if_version, _quotas(wanted))
    exchange.audited = {"settings": msgspec.to_builtins(wanted)}
    return _reply(exchange, await node.configuring.change(wish))


def _quotas(wanted: SettingsJson) -> tuple[Quota, ...] | None:
    if wanted.quotas is UNSET:
        return None
    quotas = tuple(
        Quota(entries.prefix_of(each.prefix, each.prefix_base64), each.bytes) for each in wanted.quotas
    )
    if len({quota.prefix for quota in quotas}) < len(quotas):
        raise bad_request("two quotas have the same prefix; keep one of them")
    return quotas


def _reply(exchange: Exchange, settings: ClusterSettings) -> Reply:
    quotas = [
        {"prefix": q.prefix, "bytes": q.most_bytes} for q in exchange.service.node.contents.settings.quotas
    ]
    reply = replies.json(
        {
            "keep_past": settings.keep_past_s,
            "copy_rate": settings.copy_rate,
            "quotas": documents.of_report(quotas),
            "replicas": settings.replicas,
            "overlay": settings.overlay,
        }
    )
    reply.headers += b'ETag: "%d"\r\n' % settings.number
    return reply

"""Routes for those who run the cluster: health, metrics, the view of the ring, and membership."""

from __future__ import annotations

from typing import Annotated

import msgspec

from kvstore.keys import EVERYTHING
from kvstore.operations import Failure
from kvstore_api.http import documents, limits, parameters, replies
from kvstore_api.http.entries import decode_json
from kvstore_api.http.exchange import STOPPING, Exchange
from kvstore_api.http.replies import Reply

#: A disk that takes this long over one commit has hung.
STUCK_COMMIT_S = 30.0
_PROMETHEUS = b"Content-Type: text/plain; version=0.0.4; charset=utf-8\r\n"


class DecommissionJson(msgspec.Struct, forbid_unknown_fields=True):
    node: Annotated[str, msgspec.Meta(min_length=1, max_length=300)]
    force: bool = False
    cancel: Annotated[bool, msgspec.Meta(description="The node stays after all.")] = False
    follow: Annotated[bool, msgspec.Meta(description="Start no drain, and fail if it was cancelled.")] = False


class VerifyJson(msgspec.Struct, forbid_unknown_fields=True):
    job: Annotated[str, msgspec.Meta(min_length=1, max_length=64)]
    discard: bool = False


async def health(exchange: Exchange) -> Reply:
    if exchange.service.node.stalled_s > STUCK_COMMIT_S:
        raise Failure("unavailable", "this node's disk has stopped answering; check the disk")
    return replies.json({"ok": True, "id": exchange.service.node.peers.me.id})


async def readiness(exchange: Exchange) -> Reply:
    service = exchange.service
    if service.closed or service.leaving:
        raise Failure("unavailable", service.closed or STOPPING)
    caught_up = parameters.flag(exchange.query, "caught_up")
    service.node.membership.require_cluster()
    if not service.node.ready:
        raise Failure("unavailable", "this node has not found its place on the ring yet; try again shortly")
    if caught_up and (reason := await service.node.admin.lagging()):
        raise Failure("unavailable", f"{reason}; wait before you restart another node")
    return await health(exchange)


async def metrics(exchange: Exchange) -> Reply:
    token, accounts = exchange.token, exchange.service.accounts
    by_token = accounts.by_label() if token.reaches(EVERYTHING) else {token.name: exchange.account.totals}
    return Reply(200, _PROMETHEUS, exchange.service.metrics.render(by_token))


async def locate(exchange: Exchange) -> Reply:
    await exchange.take_work()
    return replies.json(documents.of_report(await exchange.service.node.admin.locate(exchange.key)))


# Positions and slice bounds are users' keys, so a token with prefixes may not see them.


async def status(exchange: Exchange) -> Reply:
    exchange.token.check_unconfined()
    return replies.json(documents.of_report(exchange.service.node.admin.status()))


async def cluster(exchange: Exchange) -> Reply:
    exchange.token.check_unconfined()
    with_activity = parameters.flag(exchange.query, "activity")
    await exchange.take_work(limits.WORK_PER_TREE)
    return replies.json(documents.of_report(await exchange.service.node.admin.cluster(with_activity)))


async def init(exchange: Exchange) -> Reply:
    return replies.json({"cluster_id": await exchange.service.node.admin.init()})


async def decommission(exchange: Exchange) -> Reply:
    order = decode_json(await exchange.body(4096, "this body"), DecommissionJson, '{"node": "10.0.0.4:7400"}')
    exchange.audited = msgspec.structs.asdict(order)
    if order.cancel and (order.force or order.follow):
        raise parameters.bad_request("cancel goes with neither force nor follow")
    draining = exchange.service.node.decommissioning
    progress = await (
        draining.cancel(order.node) if order.cancel else draining.drain(order.node, order.force, order.follow)
    )
    return replies.json(documents.of_report(progress))


async def verify(exchange: Exchange) -> Reply:
    order = decode_json(await exchange.body(4096, "this body"), VerifyJson, '{"job": "monday"}')
    exchange.audited = msgspec.structs.asdict(order)
    await exchange.take_work(limits.WORK_PER_TREE)
    return replies.json(await exchange.service.node.verification.poll(order.job, order.discard))

"""The one way to have a slice's leader change something, and the rules for when a write is sent again.

`ask_leader` ends in one of three ways:

    applied   the leader's answer, which may be that a condition has failed
    refused   the leader's `Refused`, or a `Failure` if none took the request.
              Nothing that this call sent was applied, or ever will be.
    unknown   `Undecided`. It may have been applied, or may yet be.

It sends a request again by itself only when it is certain that the last try had no effect: the frame never
left, the node did not lead, or the leader was busy or could not tell the request's age.

After *unknown*, or a reply that it does not expect, the caller asks again only for a transaction that just
reads, or for a write with a request id, under which the slice remembers its answer. From then on any refusal
of that write must be reported as unknown too. A write without an id is reported as unknown at once. A
transaction's part is never sent again: its attempt is aborted, and a new one has another name.

Answers are not remembered for ever. So a write that has been in this node too long is refused; see `steady`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from kvstore.keys import Point
from kvstore.operations import Failure
from kvstore.peers import LATE_S, Message, Peer, Unreachable
from kvstore.serving.admission import Busy, TooOld
from kvstore.serving.forwarding import Delivery
from kvstore.serving.proposals import Undecided
from kvstore.slices.descriptor import Described, Descriptor
from kvstore.slices.route_cache import Find

TOO_OLD = Failure(
    "unavailable", "the write may have waited too long in this node, as through a pause; send it again"
)


class Request(NamedTuple):
    """What is to go to one slice."""

    #: Given `arrived_at` by the leader's steady clock, in milliseconds.
    message: Callable[[int], Message]
    #: Whether the caller can go on from unknown. If so, a leader that has gone silent is not waited for.
    repeatable: bool
    #: When it reached this machine, if its age matters.
    arrived_at: float | None = None
    #: A large one that has missed the leader once is not sent on a guess again.
    is_large: bool = False


async def ask_leader(
    delivery: Delivery,
    point: Point,
    request_for: Callable[[Descriptor], Request],
    if_overloaded: Failure | None = None,
    rounds: float = math.inf,
) -> Message | Failure:
    """Slices split and merge, so each try has its request made anew.

    With a limit to the `rounds` among the voters, it does not wait for a busy leader either.
    """
    reply: Message | None = None
    while True:
        try:
            descriptor, peer = await delivery.target(point, rounds)
        except Failure as failure:
            return if_overloaded if if_overloaded and isinstance(reply, Busy) else failure
        request = request_for(descriptor)
        if request.arrived_at is not None and delivery.is_too_old(request.arrived_at):
            return TOO_OLD
        if request.is_large and isinstance(reply, Described) and not await _leads(delivery, peer, point):
            continue
        reply = await _send(delivery, peer, point, request)
        if isinstance(reply, Busy) and rounds < math.inf:
            return Failure("overloaded", "the slice's leader is busy")
        if isinstance(reply, Busy | TooOld):  # With `TooOld` has come a new reading of its clock.
            await delivery.wait_for_same_target()
        elif reply is not None and not isinstance(reply, Described):
            return reply


async def _send(delivery: Delivery, peer: Peer, point: Point, request: Request) -> Message | None:
    """None if the request surely did not reach the peer."""
    dated_ms = 0 if request.arrived_at is None else delivery.clock.on_clock_of(peer.id, request.arrived_at)
    if dated_ms is None and request.arrived_at is not None and await _find(delivery, peer, point):
        dated_ms = delivery.clock.on_clock_of(peer.id, request.arrived_at)  # Any reply brings a reading.
    if dated_ms is None:
        return None
    try:
        return await delivery.call(
            peer, request.message(dated_ms), LATE_S if request.repeatable else math.inf
        )
    except Unreachable as error:
        return Undecided() if error.maybe_delivered else None


async def _leads(delivery: Delivery, peer: Peer, point: Point) -> bool:
    reply = await _find(delivery, peer, point)
    route = reply.route if isinstance(reply, Described) else None
    return route is not None and route.leader in (peer.id, *delivery.relayed_to(peer))


async def _find(delivery: Delivery, peer: Peer, point: Point) -> Message | None:
    try:
        return await delivery.call(peer, Find(point), LATE_S)
    except Unreachable:
        return None

"""Finding slices' leaders: this node's own, and those of a whole span one after another."""

from __future__ import annotations

from collections.abc import Callable

from kvstore.keys import Point, Span
from kvstore.peers import Message
from kvstore.serving.forwarding import Forwarder, Need
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas


class Reached(Message, frozen=True):
    """A request for a span has been carried out for this first part of it."""

    span: Span


def is_led(replica: Replica) -> bool:
    """Whether this node may propose the commands of transactions and snapshots to it."""
    return bool(replica.leadership and replica.serving and replica.now_us())


def led_at(replicas: Replicas, point: Point) -> Replica | None:
    replica = replicas.containing(point)
    return replica if replica and is_led(replica) else None


async def tell_each(forwarder: Forwarder, span: Span, request: Callable[[Span], Message]) -> None:
    """Have every slice of `span` carry out a request that is safe to repeat. Raises `Failure`."""
    rest = None if span.empty else span
    while rest is not None:
        reached = await forwarder.ask(Point(rest.start), request(rest), Reached, Need.LEADER)
        rest = rest.beyond(reached.span)

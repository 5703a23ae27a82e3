"""What backups and restores ask of a cluster. Items and commits stay the JSON that they came as."""

from __future__ import annotations

from base64 import b64encode
from binascii import a2b_base64
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import NamedTuple, TypeVar

import msgspec

from kvstore.client import past
from kvstore.client.errors import BadRequest, Error, HistoryLost
from kvstore.client.items import Json, target
from kvstore.client.routes import read_route
from kvstore.client.session import Attempts, Session
from kvstore.client.steps import Plan, Reply
from kvstore.keys import Span
from kvstore_api.backup.places import BackupError
from kvstore_api.backup.timeline import SAME_LEAD_US, Mark

T = TypeVar("T")

EPOCH = datetime.fromtimestamp(0, UTC)
_PAGE_COMMITS = 5000
_MOST_QUESTIONS = 48
#: A key's value, deadline and version.
Held = tuple[bytes, float | None, int]


class ItemJson(msgspec.Struct, gc=False):
    """An item, or a change."""

    version: int
    type: str = "put"
    key: str | None = None
    key_base64: str = ""
    value: str | None = None
    value_base64: str = ""
    expires_at: float | None = None


def by_key(items: Sequence[ItemJson]) -> list[tuple[bytes, Held]]:
    return [
        (
            a2b_base64(each.key_base64) if each.key is None else each.key.encode(),
            (
                a2b_base64(each.value_base64) if each.value is None else each.value.encode(),
                each.expires_at,
                each.version,
            ),
        )
        for each in items
    ]


class _Page(msgspec.Struct):
    items: list[msgspec.Raw]
    cursor: str | None


class _Commits(msgspec.Struct):
    commits: list[msgspec.Raw]
    through: int


class Page(NamedTuple):
    lines: bytes
    rest: Span | None


def bounds_of(span: Span) -> dict[str, bytes]:
    return {name: bound for name, bound in (("start", span.start), ("end", span.end)) if bound}


def _lines(rows: list[msgspec.Raw]) -> bytes:
    return b"\n".join([*rows, b""]) if rows else b""


class Keys:
    """A span of one cluster's keys."""

    def __init__(self, session: Session, span: Span, wall_us: Callable[[], int]) -> None:
        self.session, self.span, self.wall_us = session, span, wall_us
        self.bounds = bounds_of(span)
        self.page_items = 10_000
        #: How long a base's version outlives a run that was killed, even once the past has moved on.
        self.lease_s = 300.0
        #: Empty until the first answer.
        self.cluster = ""

    def version_at(self, moment: past.Moment = None) -> Plan[int]:
        version = yield from past.version_at(self.session, moment, self.bounds)
        self._keep_to_one_cluster(self.session.cluster_map.cluster_id)
        return version

    def page(self, span: Span, snapshot: str | None = None) -> Plan[Page]:
        """The first items of `span`, which may be none though more follow."""
        query: Json = {**bounds_of(span), "limit": self.page_items, "snapshot": snapshot}
        while True:
            page = self._decoded(
                (yield from self.session.read(target("/v1/range", **query), span.start)), _Page
            )
            if page.cursor is None:
                return Page(_lines(page.items), None)
            if page.items:
                [(last, _)] = by_key([msgspec.json.decode(page.items[-1], type=ItemJson)])
                return Page(_lines(page.items), span.after(last))
            query["cursor"] = page.cursor

    def commits(self, after: int) -> Plan[tuple[bytes, int]]:
        """And the version that they reach."""
        try:
            reply = yield from self.session.read(
                target("/v1/changes", **self.bounds, after=after, limit=_PAGE_COMMITS)
            )
        except BadRequest as error:
            self._keep_to_one_cluster(self.session.cluster_map.cluster_id)
            if "in the future" not in str(error):
                raise
            raise HistoryLost("the cluster has gone back to an earlier state") from error
        page = self._decoded(reply, _Commits)
        return _lines(page.commits), page.through

    def first_slice(self, span: Span) -> Plan[Span]:
        """Only a hint. It is all of `span` if the node does not say."""
        path = target("/v1/range", **bounds_of(span), limit=1, keys_only=True)
        headers = {"Kvstore-Route": f"any {b64encode(span.start).decode()}"}
        reply = yield from Attempts(self.session).until_answered("GET", path, None, None, headers)
        with suppress(ValueError):
            first = span & Span(span.start, read_route(reply.headers.get("kvstore-route", ""))[0].end)
            return span if first.empty else first
        return span

    def mark_near(self, version: int, lead_us: int) -> Plan[Mark | None]:
        """For a version that has just been the present. This machine's clock is only a guess."""
        mark = yield from self._mark(version - lead_us)
        if mark and abs(mark.lead_us - lead_us) <= SAME_LEAD_US:
            return mark
        for back_us in [0, *[250_000 << n for n in range(20)]]:
            if found := (yield from self._mark(self.wall_us() - back_us)):
                return found
        return mark

    def marks_between(self, first: Mark, last: Mark) -> Plan[list[Mark]]:
        """Those that show, to within a quarter second, when the lead has changed. They end with `last`."""
        done, ahead = [first], [last]
        for _ in range(_MOST_QUESTIONS):
            if not ahead:
                break
            low, high = done[-1], ahead[-1]
            is_plain = abs(high.lead_us - low.lead_us) <= SAME_LEAD_US or high.version == low.version
            is_wide = not is_plain and high.unix_us - low.unix_us > 250_000
            middle = (yield from self._mark((low.unix_us + high.unix_us) // 2)) if is_wide else None
            ahead.append(middle) if middle else done.append(ahead.pop())
        return done[1:] + ahead[::-1]

    def _mark(self, unix_us: int) -> Plan[Mark | None]:
        with suppress(BadRequest, HistoryLost):
            return Mark(unix_us, (yield from self.version_at(EPOCH + timedelta(microseconds=unix_us))))
        return None

    def _decoded(self, reply: Reply, kind: type[T]) -> T:
        self._keep_to_one_cluster(reply.headers.get("kvstore-cluster", self.cluster))
        try:
            return msgspec.json.decode(reply.body, type=kind)
        except msgspec.DecodeError as error:
            raise Error(f"the answer is not as expected ({error}): is the endpoint a kvstore node?") from None

    def _keep_to_one_cluster(self, cluster: str) -> None:
        self.cluster = self.cluster or cluster
        if cluster != self.cluster:
            raise BackupError(f"another cluster is at the endpoints now, {cluster}")

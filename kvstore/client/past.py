"""Reading the past: naming a moment, a key's history, and the feed of commits."""

import math
from collections import deque
from datetime import UTC, datetime

from kvstore.client.errors import BadRequest, Error, Forbidden, HistoryLost
from kvstore.client.items import (
    Change,
    Commit,
    Data,
    Duration,
    Json,
    as_key,
    as_seconds,
    key_path,
    read_field,
    read_item,
    target,
)
from kvstore.client.pages import check_limit
from kvstore.client.session import Session
from kvstore.client.steps import Plan

#: A version, a time with a zone, or None for now.
Moment = int | datetime | None

_HISTORY_PAGE = 200
#: Well within the time that an attempt is given.
_WAIT_S = 2.0


def moment_text(moment: Moment, what: str) -> str:
    if moment is None:
        return "now"
    if isinstance(moment, datetime):
        if moment.utcoffset() is None:
            raise BadRequest(f"{what} has no time zone: give it a tzinfo, or call astimezone() on it")
        return moment.astimezone(UTC).isoformat()
    if isinstance(moment, bool) or not isinstance(moment, int):
        raise TypeError(f"{what} must be a version or a datetime, not {type(moment).__name__}")
    if moment < 0:
        raise BadRequest(f"{what} must be a version or a datetime, not {moment}")
    return str(moment)


def version_at(session: Session, moment: Moment, bounds: dict[str, bytes] | None = None) -> Plan[int]:
    """For these keys, or else for all that the token reaches."""
    text = moment_text(moment, "the moment")
    if isinstance(moment, int):
        return moment
    try:
        return (yield from _version_in(session, text, bounds or {}))
    except Forbidden:
        if bounds is not None or not (prefixes := (yield from session.read_json("/v1/token"))["prefixes"]):
            raise
    versions = []
    for prefix in prefixes:
        versions.append((yield from _version_in(session, text, {"prefix": prefix.encode()})))
    return max(versions)


def _version_in(session: Session, moment: str, bounds: dict[str, bytes]) -> Plan[int]:
    reply = yield from session.read(target("/v1/range", **bounds, at=moment, limit=1, keys_only=True))
    if not (version := reply.headers.get("kvstore-at", "")).isdecimal():
        raise Error("the answer names no version: is the endpoint a kvstore node?")
    return int(version)


def read_change(fields: Json) -> Change:
    return Change(
        fields["type"],
        read_field(fields, "key"),
        read_field(fields, "value") if fields["type"] == "put" else None,
        fields["version"],
        fields.get("expires_at"),
        fields.get("expired", False),
        read_item(fields["previous"]) if "previous" in fields else None,
        fields.get("by"),
    )


class History:
    """Fetches a key's changes page by page."""

    def __init__(self, session: Session, key: Data, limit: int | None) -> None:
        check_limit(limit)
        self._session = session
        self._key = as_key(key)
        self._left = math.inf if limit is None else limit
        self._cursor: str | None = None

    def next(self) -> Plan[list[Change]]:
        if not self._left:
            return []
        limit = int(min(self._left, _HISTORY_PAGE))
        path = target(key_path(self._key, "/v1/history/"), limit=limit, cursor=self._cursor)
        page = yield from self._session.read_json(path, self._key)
        self._cursor = page["cursor"]
        self._left = self._left - len(page["changes"]) if self._cursor else 0
        return [read_change(each) for each in page["changes"]]


class Feed:
    """Polls for commits. All that it has is a version, so any node can go on."""

    def __init__(
        self,
        session: Session,
        bounds: dict[str, bytes],
        after: Moment,
        previous: bool,
        duration: Duration | None,
        cluster_id: str = "",
    ) -> None:
        moment_text(after, "after")
        self._session = session
        self._bounds = bounds
        self._after = after
        self._previous = previous
        self._ends_at = session.sources.now() + (
            math.inf if duration is None else as_seconds(duration, "duration")
        )
        self._cluster_id = cluster_id
        #: Every commit up to this has been handed out. None until the feed has begun.
        self.cursor = after if isinstance(after, int) else None
        self._commits: deque[Commit] = deque()
        #: How far those reach.
        self._through = 0

    def close(self) -> None:
        self._ends_at = -math.inf

    def begin(self) -> Plan[None]:
        if self.cursor is None:
            self.cursor = yield from version_at(self._session, self._after, self._bounds)

    def next(self) -> Plan[Commit | None]:
        """None at the end. After `Unavailable` it may be called again."""
        yield from self.begin()
        while (left_s := self._ends_at - self._session.sources.now()) > 0:
            if self._commits:
                commit = self._commits.popleft()
                self.cursor = commit.version if self._commits else self._through
                return commit
            yield from self._poll(min(left_s, _WAIT_S, self._session.timeout_s / 4))
        return None

    def _keep_to_one_cluster(self) -> None:
        cluster_id = self._session.cluster_map.cluster_id
        if cluster_id and self._cluster_id not in ("", cluster_id):
            raise HistoryLost("another cluster is at the endpoints now, whose versions mean something else")
        self._cluster_id = self._cluster_id or cluster_id

    def _poll(self, wait_s: float) -> Plan[None]:
        query: Json = {"after": self.cursor, "wait": f"{max(wait_s, 0.001):.3f}", "previous": self._previous}
        try:
            page = yield from self._session.read_json(target("/v1/changes", **self._bounds, **query))
        except BadRequest:
            self._keep_to_one_cluster()
            raise
        self._keep_to_one_cluster()
        self._through = page["through"]
        self._commits.extend(
            Commit(each["version"], [read_change(change) for change in each["changes"]])
            for each in page["commits"]
        )
        if not self._commits:
            self.cursor = self._through

"""A scan, a page at a time. Its cursor is good on any node, so a failed page is simply asked for again."""

from collections.abc import Callable
from typing import Generic, Protocol

from kvstore.client.errors import BadRequest
from kvstore.client.items import (
    Data,
    Item,
    Json,
    View,
    as_bytes,
    consistency,
    read_field,
    read_item,
    target,
    view_of,
)
from kvstore.client.session import Session
from kvstore.client.steps import Plan, T

PAGE_ITEMS = 1000


def check_limit(limit: int | None) -> None:
    if limit is not None and (not isinstance(limit, int) or limit < 0):
        raise BadRequest(f"limit must be a whole number from 0 up, not {limit!r}")


class Paged(Protocol[T]):
    def next(self) -> Plan[list[T]]:
        """The next items, or none at the end."""


class Pages(Generic[T]):
    """Fetches a range page by page."""

    def __init__(self, session: Session, query: Json, limit: int | None, read: Callable[[Json], T]) -> None:
        check_limit(limit)
        self._session = session
        self._query = query | {"limit": min(limit or PAGE_ITEMS, PAGE_ITEMS)}
        self._left = limit
        self._read = read
        #: A key at or near the next page, whose leader is the best node to ask.
        self._near: bytes | None = query.get("end" if query["reverse"] else "start") or query.get("prefix")

    def next(self) -> Plan[list[T]]:
        """The next items, or none at the end."""
        while self._left != 0:
            near = None if self._query["consistency"] else self._near
            page = yield from self._session.read_json(target("/v1/range", **self._query), near)
            rows = page["items"][: self._left]
            self._query["cursor"] = page["cursor"]
            if page["cursor"] is None:
                self._left = 0
            elif self._left is not None:
                self._left -= len(rows)
            if rows:
                self._near = _name(rows[-1])
                return [self._read(row) for row in rows]
        return []


def _name(row: Json) -> bytes:
    return read_field(row, "key" if "key" in row or "key_base64" in row else "prefix")


def _query(bounds: dict[str, bytes], reverse: bool, stale: bool, view: View) -> Json:
    return {**bounds, "reverse": reverse, "consistency": consistency(stale), **view_of(view)}


def items(
    session: Session,
    bounds: dict[str, bytes],
    reverse: bool,
    limit: int | None,
    stale: bool,
    view: View = None,
) -> Pages[Item]:
    return Pages(session, _query(bounds, reverse, stale, view), limit, read_item)


def keys(
    session: Session,
    bounds: dict[str, bytes],
    delimiter: Data | None,
    reverse: bool,
    limit: int | None,
    stale: bool,
    view: View = None,
) -> Pages[bytes]:
    query = _query(bounds, reverse, stale, view) | {"keys_only": True}
    if delimiter is not None:
        query["delimiter"] = as_bytes(delimiter, "delimiter")
    return Pages(session, query, limit, _name)

"""`transact`: a function reads without locks, and its writes are sent with all that it read as their
conditions.

A touch leaves the version, so each expiry that the function was shown is a condition too.

If one of those fails, the function runs again. It may therefore read a state that never was, so an exception
that it raises is let through only once its reads have been checked.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import orjson

from kvstore.client import batches, calls
from kvstore.client.backoff import backoff
from kvstore.client.errors import (
    BadRequest,
    ConditionFailed,
    Conflict,
    Error,
    LockLost,
    OutcomeUnknown,
    TooLarge,
)
from kvstore.client.items import (
    Data,
    Duration,
    Item,
    Json,
    as_key,
    as_seconds,
    as_value,
    read_field,
    read_item,
    target,
)
from kvstore.client.pages import PAGE_ITEMS, check_limit
from kvstore.client.session import Attempts, Session, json_of
from kvstore.client.steps import Plan, Sleep

_KEYS_ONLY_PAGE_ITEMS = 10_000
#: These may fail for reasons of their own, which another run would not mend.
_FALLIBLE = ("add", "touch")
_MOST_NAMED = 5
_DECIMAL = re.compile(rb"-?[0-9]{1,20}")
#: A cluster refuses these, by name, until all its nodes have release 0.3.0.
_EXPIRY_FIELDS = ("if_expires_at", "with_deadlines")
#: A node of release 0.2.0 counts those fields toward this limit, and refuses a longer body unread.
_MAX_BODY_BYTES = 8 << 20


def send(session: Session, operations: list[Json], near: bytes | None) -> Plan[list[Json]]:
    """One transaction, as it is."""
    return (yield from _post(_attempts_for(session, operations), orjson.dumps({"ops": operations}), near))


def _send_with_fallback(session: Session, operations: list[Json], near: bytes) -> Plan[None]:
    """Without the conditions on expiry, if the cluster is too old for them.

    Both forms go under one Idempotency-Key, so the second also settles an attempt that was left in doubt.
    """
    attempts, body = _attempts_for(session, operations), orjson.dumps({"ops": operations})
    try:
        yield from _post(attempts, body, near)
        return
    except (BadRequest, TooLarge, OutcomeUnknown) as error:
        too_long = isinstance(error, TooLarge) and len(body) > _MAX_BODY_BYTES
        if not (too_long or any(name in str(error) for name in _EXPIRY_FIELDS)):
            raise
    plain = [{name: each[name] for name in each if name not in _EXPIRY_FIELDS} for each in operations]
    yield from _post(attempts, orjson.dumps({"ops": plain}), near)


def _attempts_for(session: Session, operations: list[Json]) -> Attempts:
    attempts = Attempts(session, write=any(each.get("op") not in ("get", "check") for each in operations))
    attempts.needs_leader = True
    return attempts


def _post(attempts: Attempts, body: bytes, near: bytes | None) -> Plan[list[Json]]:
    results: list[Json] = json_of((yield from attempts.post_json("/v1/txn", near, body)))["results"]
    return results


def _unchanged(item: Item | None) -> Json:
    """The conditions that a key is still as it was read."""
    return {"if_version": item.version, "if_expires_at": item.expires_at or 0} if item else {"if_version": 0}


@dataclass
class _Written:
    """What one run has done to one key."""

    #: Whether it has put or deleted the key, and the value then.
    replaced: bool = False
    value: bytes | None = None
    #: The amounts that it has added since.
    amounts: list[int] = field(default_factory=list)
    operations: list[Json] = field(default_factory=list)

    def over(self, key: bytes, stored: Item | None) -> Item | None:
        """The key as the run sees it. It has no version yet."""
        stored_value = stored.value if stored else None
        value = self.value if self.replaced else stored_value
        if self.amounts:
            if value is not None and not _DECIMAL.fullmatch(value):
                raise ConditionFailed(
                    "the value is not a decimal integer of 64 bits, so nothing can be added to it"
                )
            value = b"%d" % (int(value or 0) + sum(self.amounts))
        if stored and not (self.replaced or self.amounts):  # It was only touched.
            return Item(key, stored.value, stored.version)
        return None if value is None else Item(key, value, 0)


class Run:
    """One run of the function: what it has read, and what it would write."""

    def __init__(self, session: Session) -> None:
        self.session = session
        self.written: dict[bytes, _Written] = {}
        #: Of each page that was read, with a key at or near its start.
        self.tags: dict[str, bytes] = {}
        #: Those of the pages whose expiry times the function could see.
        self.tags_with_expiry: set[str] = set()
        self._read: dict[bytes, Item | None] = {}
        #: Keys that must have a version for it to commit, and what to raise if one has not.
        self._required: dict[bytes, tuple[int, Callable[[], LockLost]]] = {}
        self._ended = False
        #: Some of what it read that was found to have changed. For a page, its start.
        self.changed: list[bytes] = []

    def get_many(self, keys: Iterable[Data]) -> Plan[list[Item | None]]:
        if isinstance(keys, str | bytes):
            raise TypeError("get_many takes an iterable of keys, not one key")
        self.check_open()
        wanted = [as_key(key) for key in keys]
        unknown = [
            key
            for key in dict.fromkeys(wanted)
            if key not in self._read and not (key in self.written and self.written[key].replaced)
        ]
        if len(unknown) == 1:
            found = [(yield from calls.Get(unknown[0]).alone(self.session))]
        else:
            found = yield from batches.get_many(self.session, unknown, stale=False)
        for key, item in zip(unknown, found, strict=True):
            self._read.setdefault(key, item)  # Another task of the function may have been first.
        return [
            self.written[key].over(key, self._read.get(key)) if key in self.written else self._read[key]
            for key in wanted
        ]

    def put(self, key: Data, value: Data, ttl: Duration | None, keep_ttl: bool) -> None:
        key, value = as_key(key), as_value(value)
        if keep_ttl and ttl is not None:
            raise BadRequest("keep_ttl leaves the deadline as it is, so give no ttl with it")
        operation = batches.put_operation(key, value, None if ttl is None else as_seconds(ttl, "ttl"), None)
        self._replace(key, value, operation | {"keep_ttl": True} if keep_ttl else operation)

    def delete(self, key: Data) -> None:
        self._replace(key := as_key(key), None, batches.operation_on(key, "delete"))

    def add(
        self,
        key: Data,
        amount: int,
        least: int | None,
        most: int | None,
        ttl: Duration | None,
        ttl_if_new: Duration | None = None,
    ) -> None:
        self.check_open()
        operation = batches.add_operation(key := as_key(key), amount, least, most, ttl, ttl_if_new)
        written = self.written.setdefault(key, _Written())
        written.amounts.append(amount)
        written.operations.append(operation)

    def touch(self, key: Data, ttl: Duration) -> None:
        self.check_open()
        operation = batches.operation_on(key := as_key(key), "touch", as_seconds(ttl, "ttl"))
        self.written.setdefault(key, _Written()).operations.append(operation)

    def require(self, key: bytes, version: int, failure: Callable[[], LockLost]) -> None:
        """A condition that another run could not meet either."""
        self.check_open()
        self._required[key] = version, failure

    def commit(self) -> Plan[bool]:
        """False if something that it read has changed."""
        self._ended = True
        if not self.written:
            return (yield from self.validate_reads())
        operations, unchecked = [], dict(self._read)
        for key, written in self.written.items():
            first, *others = written.operations
            if key in unchecked and first["op"] not in _FALLIBLE:
                first = first | _unchanged(unchecked.pop(key))
            operations += [first, *others]
        operations += self._checks(unchecked)
        try:
            yield from self._send(operations)
        except LockLost:
            raise
        except ConditionFailed as error:
            by_itself = all(operations[place]["op"] in _FALLIBLE for place in error._places)
            if by_itself and (yield from self._reads_are_current()):
                raise
            return False
        return True

    def validate_reads(self) -> Plan[bool]:
        """Whether all that it read was true at one instant."""
        self._ended = True
        is_one_read = len(self._read) <= 1 and not self.tags and not self._required
        return is_one_read or (yield from self._reads_are_current())

    def check_open(self) -> None:
        if self._ended:
            raise Error("this transaction has ended; use it only inside its function")

    def _send(self, operations: list[Json]) -> Plan[None]:
        first_key = min([*self.written, *self._read, *self._required, *self.tags.values()])
        required = [batches.operation_on(key, "check", None, each[0]) for key, each in self._required.items()]
        failures = [failure for _, failure in self._required.values()]
        try:
            yield from _send_with_fallback(self.session, operations + required, first_key)
        except Error as error:
            if isinstance(error, ConditionFailed) and max(error._places, default=-1) >= len(operations):
                raise failures[max(error._places) - len(operations)]() from None
            if isinstance(error, ConditionFailed):
                failed = [operations[place] for place in error._places]
                self.changed = [
                    self.tags[e["range"]] if "range" in e else read_field(e, "key") for e in failed
                ]
            batches.name_operation(error, operations + required)
            raise

    def _replace(self, key: bytes, value: bytes | None, operation: Json) -> None:
        self.check_open()
        earlier = self.written[key].operations if key in self.written else []
        # Those count only for their conditions, or for the expiry that this one keeps.
        needed = "keep_ttl" in operation or any(each["op"] in _FALLIBLE for each in earlier)
        self.written[key] = _Written(True, value, [], [*earlier, operation] if needed else [operation])

    def _checks(self, read: dict[bytes, Item | None]) -> list[Json]:
        checks = [batches.operation_on(key, "check") | _unchanged(item) for key, item in read.items()]
        for tag in self.tags:
            check: Json = {"op": "check", "range": tag}
            checks.append(check | {"with_deadlines": True} if tag in self.tags_with_expiry else check)
        return checks

    def _reads_are_current(self) -> Plan[bool]:
        checks = self._checks(self._read)
        if checks or self._required:
            try:
                yield from self._send(checks)
            except LockLost:
                raise
            except ConditionFailed:
                return False
        return True


class Runs:
    """The runs of one `transact`."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._give_up_at = session.sources.now() + session.timeout_s
        self._pauses = backoff(0.004, 0.25, session.sources)
        self._changed: Counter[bytes] = Counter()

    def pause(self, run: Run | None = None) -> Plan[None]:
        """After a run that has failed, and before the next. Raises if there is to be none."""
        self._changed.update(run.changed if run else ())
        if self._session.sources.now() >= self._give_up_at:
            keys = tuple(key for key, _ in self._changed.most_common(100))
            named = ", ".join(f"{key!r:.80}" for key in keys[:_MOST_NAMED]) or "a range"
            conflict = Conflict(
                f"others kept changing what the transaction read for {self._session.timeout_s:g} s: {named}"
            )
            conflict.keys = keys
            raise conflict
        yield Sleep(next(self._pauses))


class RangeRead:
    """A range as one run sees it: tagged pages, overlaid by the writes that the run made before it."""

    def __init__(
        self, run: Run, bounds: dict[str, bytes], reverse: bool, limit: int | None, keys_only: bool
    ) -> None:
        check_limit(limit)
        run.check_open()
        self._run = run
        self._bounds = bounds
        self._reverse = reverse
        self._left = limit
        self._keys_only = keys_only
        self._cursor: str | None = None
        #: The last key of the page before.
        self._passed: bytes | None = None
        # Later writes would show only beyond the page in hand, so none of them does.
        self._written = {
            key: _Written(written.replaced, written.value, list(written.amounts))
            for key, written in run.written.items()
            if self._has(key, None) and (written.replaced or written.amounts)
        }

    def next(self) -> Plan[list[Item]]:
        """The next items, or none at the end. With `keys_only`, their values mean nothing."""
        run, bounds = self._run, self._bounds
        while self._left != 0:
            run.check_open()
            most = _KEYS_ONLY_PAGE_ITEMS if self._keys_only else PAGE_ITEMS
            options: Json = {"reverse": self._reverse, "keys_only": self._keys_only, "cursor": self._cursor}
            path = target("/v1/range", **bounds, **options, limit=min(self._left or most, most), tag=True)
            start = max(bounds.get("start", b""), bounds.get("prefix", b""))
            page = yield from run.session.read_json(path, self._passed or start)
            run.tags[page["tag"]] = start
            if not self._keys_only:
                run.tags_with_expiry.add(page["tag"])
            rows = [
                Item(read_field(row, "key"), b"", 0) if self._keys_only else read_item(row)
                for row in page["items"]
            ]
            self._cursor = page["cursor"]
            items = self._overlaid(rows, rows[-1].key if self._cursor else None)[: self._left]
            if self._cursor is None:
                self._left = 0
            else:
                self._passed = rows[-1].key
                if self._left is not None:
                    self._left -= len(items)
            if items:
                return items
        return []

    def _overlaid(self, rows: list[Item], last: bytes | None) -> list[Item]:
        """`rows`, with the run's writes to the keys after the page before, as far as `last`."""
        items: dict[bytes, Item | None] = {item.key: item for item in rows}
        for key, written in self._written.items():
            if self._has(key, last):
                exists = written.amounts or written.value is not None
                if self._keys_only:
                    items[key] = Item(key, b"", 0) if exists else None
                else:
                    items[key] = written.over(key, items.get(key))
        return [item for _, item in sorted(items.items(), reverse=self._reverse) if item]

    def _has(self, key: bytes, last: bytes | None) -> bool:
        bounds, passed = self._bounds, self._passed
        if (
            key < bounds.get("start", b"")
            or ("end" in bounds and key >= bounds["end"])
            or not key.startswith(bounds.get("prefix", b""))
        ):
            return False
        if self._reverse:
            return (passed is None or key < passed) and (last is None or key >= last)
        return (passed is None or key > passed) and (last is None or key <= last)

    def count(self) -> Plan[int]:
        count = 0
        while items := (yield from self.next()):
            count += len(items)
        return count

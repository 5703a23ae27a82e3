"""Many keys at once: cut into rounds, and each round into a batch for each leader."""

import re
from collections import defaultdict, deque
from collections.abc import AsyncIterable, Iterable, Mapping, Set
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Protocol, TypeVar, overload

import orjson

from kvstore.client.errors import BadRequest, ConditionFailed, Error, TooLarge, error_in_json
from kvstore.client.items import (
    Data,
    Duration,
    Item,
    Json,
    View,
    as_key,
    as_number,
    as_seconds,
    as_value,
    as_version,
    consistency,
    read_field,
    read_item,
    target,
    view_of,
    write_field,
)
from kvstore.client.session import REFUSED, TRANSIENT, Attempts, Session, json_of, may_hide_a_write
from kvstore.client.steps import Join, Plan, Spawn

#: So that the cluster has the next round to work on while it flushes the last.
ROUNDS_IN_FLIGHT = 3
ROUND_KEYS = 4000
#: JSON spends up to 6 bytes on one, and the body of a batch may have 16 MiB.
ROUND_BYTES = 2 << 20
#: A longer value goes as base64, so that it fits in a batch or a transaction whatever it holds.
_LONGEST_TEXT_BYTES = 1 << 20

Entry = tuple[Data, Data] | Item
Entries = Iterable[Entry] | Mapping[str, Data] | Mapping[bytes, Data]
_Taken = TypeVar("_Taken", contravariant=True)
_PLACE = re.compile(r"ops\[([0-9]{1,9})\]: ")


class _NoValue(bytes):
    """An empty value, which `put_many` stores only if the key is absent."""


NO_VALUE = _NoValue()


def put_operation(key: bytes, value: bytes, ttl: float | None, expires_at: float | None) -> Json:
    operation: Json = {"op": "put"}
    write_field(operation, "key", key)
    write_field(operation, "value", value, base64=len(value) > _LONGEST_TEXT_BYTES)
    if ttl is not None:
        operation["ttl"] = ttl
    elif expires_at is not None:
        operation["expires_at"] = expires_at
    return operation


def value_condition(if_value: Data | None) -> Json:
    condition: Json = {}
    if if_value is not None:
        write_field(
            condition, "if_value", value := as_value(if_value), base64=len(value) > _LONGEST_TEXT_BYTES
        )
    return condition


def operation_on(key: bytes, op: str, ttl: Duration | None = None, if_version: int | None = None) -> Json:
    operation: Json = {"op": op}
    write_field(operation, "key", key)
    if ttl is not None:
        operation["ttl"] = as_seconds(ttl, "ttl")
    if if_version is not None:
        operation["if_version"] = as_version(if_version)
    return operation


def add_operation(
    key: bytes,
    amount: int,
    least: int | None,
    most: int | None,
    ttl: Duration | None,
    ttl_if_new: Duration | None = None,
) -> Json:
    if_new = {} if ttl_if_new is None else {"ttl_if_new": as_seconds(ttl_if_new, "ttl_if_new")}
    if if_new and ttl is not None:
        raise BadRequest("give ttl or ttl_if_new, not both")
    bounds = {
        name: as_number(bound, name) for name, bound in (("min", least), ("max", most)) if bound is not None
    }
    return operation_on(key, "add", ttl) | bounds | if_new | {"amount": as_number(amount, "amount")}


def run_batch(
    session: Session,
    key: bytes,
    operations: list[Json],
    *,
    write: bool = False,
    stale: bool = False,
    view: View = None,
    one_answer: bool = False,
    allow_failed_conditions: bool = False,
    results: list[Json] | None = None,
    attempts: Attempts | None = None,
) -> Plan[list[Json]]:
    """Send operations toward `key`'s leader, and again those that fail, until each has its result.

    No two may write the same key: one that is sent again could overtake the other. With `one_answer`, reads
    that an answer has no room for are left with an empty result. With `allow_failed_conditions`, a failed
    condition is a result too. A caller that brings `results` finds in it what had succeeded before an error.
    """
    attempts = attempts or Attempts(session, write=write)
    path = target("/v1/batch", consistency=consistency(stale), **view_of(view))
    results = results or [{}] * len(operations)
    waiting = list(range(len(operations)))
    doubted = set(waiting if attempts.in_doubt else ())
    while waiting:
        body = orjson.dumps({"ops": [operations[index] for index in waiting]})
        unanswered = attempts.unanswered
        try:
            reply = yield from attempts.post_json(path, key, body)
        except Error as refusal:
            name_operation(refusal, [operations[index] for index in waiting])
            raise
        if attempts.unanswered > unanswered:
            doubted.update(waiting)
        errors: dict[int, Error] = {}
        for index, result in zip(waiting, json_of(reply)["results"], strict=True):
            if (
                result["status"] < 300
                or result["status"] == 404
                or (allow_failed_conditions and result["status"] == 412)
            ):
                results[index] = result
                continue
            errors[index] = error = error_in_json(result)
            unknown = error.code in TRANSIENT and error.code not in REFUSED
            if write and (unknown or may_hide_a_write(reply, error)):
                doubted.add(index)
        doubted.intersection_update(errors)
        attempts.in_doubt = bool(doubted)
        # Values that did not fit in this answer are simply asked for again.
        overflowed = not write and len(errors) < len(waiting)
        problems = [error for error in errors.values() if not (overflowed and isinstance(error, TooLarge))]
        if final := next((error for error in problems if error.code not in TRANSIENT), None):
            raise attempts.final_error(final)
        if problems:
            yield from attempts.retry(problems[0])
        elif one_answer:
            break
        waiting = list(errors)
    return results


def name_operation(error: Error, operations: list[Json]) -> None:
    """A node names an operation by its place in a list, which the SDK's user has never seen."""
    if isinstance(error, ConditionFailed):
        failed = [operations[place] for place in error._places if place < len(operations)]
        if keyed := [each for each in failed if "range" not in each]:
            error.op, error.key = keyed[0]["op"], read_field(keyed[0], "key")
    if (found := _PLACE.match(str(error))) and (place := int(found[1])) < len(operations):
        operation = operations[place]
        is_range = "range" in operation or operation["op"] == "range"
        what = "a range that was read" if is_range else f"key {read_field(operation, 'key')!r}"
        error.args = (f"{what}: {str(error)[found.end() :]}",)


def _by_holders(session: Session, keys: Iterable[bytes], leader: bool) -> Iterable[list[bytes]]:
    groups = defaultdict(list)
    for key in keys:
        groups[session.cluster_map.holders(key, leader)].append(key)
    return groups.values()


def _join_all(handles: list[Any]) -> Plan[list[list[Json]]]:
    """Wait for every batch, even after one has failed. Doubt outranks any other error."""
    results, errors = [], []
    for handle in handles:
        try:
            results.append((yield Join(handle)))
        except Error as error:
            errors.append(error)
    if errors:
        raise max(errors, key=lambda error: error.code == "outcome_unknown")
    return results


def get_many(
    session: Session, keys: Iterable[Data], stale: bool, view: View = None
) -> Plan[list[Item | None]]:
    if isinstance(keys, str | bytes):
        raise TypeError("get_many takes an iterable of keys, not one key")
    items: list[Item | None] = []
    remaining = map(as_key, keys)
    while wanted := list(islice(remaining, ROUND_KEYS // 2)):  # even the longest keys then fit in a body
        groups = list(_by_holders(session, dict.fromkeys(wanted), leader=False))
        handles = []
        for group in groups:
            operations: list[Json] = [{"op": "get"} for _ in group]
            for operation, key in zip(operations, group, strict=True):
                write_field(operation, "key", key)
            handles.append((yield Spawn(run_batch(session, group[0], operations, stale=stale, view=view))))
        found = {
            key: read_item(result)
            for group, results in zip(groups, (yield from _join_all(handles)), strict=True)
            for key, result in zip(group, results, strict=True)
            if result["status"] == 200
        }
        items += map(found.get, wanted)
    return items


@dataclass
class _Round:
    #: Of a key that comes twice, only the later value is sent.
    operations: dict[bytes, Json] = field(default_factory=dict)
    size: int = 0
    entries: int = 0
    handles: list[Any] = field(default_factory=list)


class Load(Protocol[_Taken]):
    """A `put_many`, as a client drives it."""

    written: int

    def add(self, entry: _Taken, /) -> bool: ...

    def send(self) -> Plan[None]: ...

    def finish(self) -> Plan[None]: ...

    def abandon(self, cause: Exception, /) -> Plan[None]: ...


class BulkLoad:
    """One `put_many`. Rounds overlap in flight only if they share no key, so each key's writes keep order."""

    def __init__(self, session: Session, ttl: Duration | None) -> None:
        self._session = session
        self._ttl = None if ttl is None else as_seconds(ttl, "ttl")
        self._gathering = _Round()
        self._full: deque[_Round] = deque()
        self._in_flight: deque[_Round] = deque()
        self.written = 0

    def add(self, entry: Entry) -> bool:
        """Take an entry, and say whether it is time to `send`."""
        if isinstance(entry, Item):
            pair: tuple[Data, Data] = entry.key, entry.value
            expires_at = entry.expires_at
        else:
            pair, expires_at = as_pair(entry), None
        key, value = as_key(pair[0]), as_value(pair[1])
        operation = put_operation(key, value, self._ttl, expires_at)
        if pair[1] is NO_VALUE:
            operation["if_version"] = 0
        return self.add_write(key, operation, len(key) + len(value))

    def add_write(self, key: bytes, operation: Json, size: int) -> bool:
        if self._gathering.entries >= ROUND_KEYS or self._gathering.size + size > ROUND_BYTES:
            self._close_round()
        gathering = self._gathering
        gathering.operations[key] = operation
        gathering.size += size
        gathering.entries += 1
        return bool(self._full)

    def _close_round(self) -> None:
        if self._gathering.entries:
            self._full.append(self._gathering)
            self._gathering = _Round()

    def send(self) -> Plan[None]:
        while self._full:
            ready = self._full.popleft()
            operations = ready.operations
            while len(self._in_flight) >= ROUNDS_IN_FLIGHT or any(
                not operations.keys().isdisjoint(earlier.operations) for earlier in self._in_flight
            ):
                yield from self._join_oldest()
            self._in_flight.append(ready)
            for keys in _by_holders(self._session, operations, leader=True):
                batch = run_batch(
                    self._session,
                    keys[0],
                    [operations[key] for key in keys],
                    write=True,
                    allow_failed_conditions=True,
                )
                ready.handles.append((yield Spawn(batch)))

    def finish(self) -> Plan[None]:
        self._close_round()
        yield from self.send()
        while self._in_flight:
            yield from self._join_oldest()

    def abandon(self, cause: Exception) -> Plan[None]:
        """Leave nothing in flight behind an error, and tell the error how far the load came."""
        while self._in_flight:
            yield from self._join_oldest()
        if isinstance(cause, Error):
            cause.written = self.written

    def _join_oldest(self) -> Plan[None]:
        oldest = self._in_flight.popleft()
        try:
            yield from _join_all(oldest.handles)
        except Error:
            later = [handle for each in self._in_flight for handle in each.handles]
            self._in_flight.clear()
            try:
                yield from _join_all(oldest.handles + later)  # raises again, once all have ended
            except Error as worst:
                error = worst
            error.written = self.written
            raise error from None
        self.written += oldest.entries


def as_pair(entry: tuple[Data, Data]) -> tuple[Data, Data]:
    if isinstance(entry, (str, bytes)):
        raise TypeError("put_many takes (key, value) pairs or items, not keys alone")
    if type(entry) is tuple or not isinstance(entry, Mapping | Set):  # Unpacked, a dict gives its names.
        try:
            key, value = entry
            return key, value
        except (TypeError, ValueError):
            pass
    raise TypeError(f"put_many takes (key, value) pairs or items, not {entry!r:.60}")


@overload
def entries_of(entries: Entries) -> Iterable[Entry]: ...
@overload
def entries_of(entries: AsyncIterable[Entry]) -> AsyncIterable[Entry]: ...
def entries_of(entries: Entries | AsyncIterable[Entry]) -> Iterable[Entry] | AsyncIterable[Entry]:
    return entries.items() if isinstance(entries, Mapping) else entries

"""What clients ask of a node and what they get back, in the node's own terms.

Code that runs for every operation asks `type(each) is Put`. An `isinstance` that fails is slow on these.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from enum import IntEnum
from hashlib import blake2b
from operator import attrgetter
from typing import Annotated, ClassVar, NamedTuple, final

import msgspec

from kvstore.keys import Key, Natural, Span, Value
from kvstore.records import HEADER, Record, Row, deadline_of, value_of, version_of, with_version

#: Values of `if_version`, besides a version and None (no condition).
ABSENT = 0
PRESENT = -1
#: Stands for a transaction's version until that is decided.
PENDING = 1 << 62

_KEY = attrgetter("key")
_RequestId = Annotated[bytes, msgspec.Meta(max_length=32)]
LEAST_NUMBER, MOST_NUMBER = -(1 << 63), (1 << 63) - 1
Number = Annotated[int, msgspec.Meta(ge=LEAST_NUMBER, le=MOST_NUMBER)]
_Positive = Annotated[int, msgspec.Meta(ge=1)]


@final
class Put(msgspec.Struct, frozen=True, array_like=True, tag=0, gc=False):
    key: Key
    value: Value
    if_version: int | None = None
    #: If not empty, at most 32 bytes under which the slice remembers its answer for this key.
    request_id: _RequestId = b""
    ttl_us: Natural = 0
    #: A deadline on the wall clock, for a put that has no `ttl_us`.
    expires_us: Natural = 0
    #: Leave the key's deadline as it is.
    keep_ttl: bool = False
    #: As in `Check`.
    if_expires_at: float | None = None
    #: The name of the token that asks, which the past keeps.
    by: str = ""
    #: As in `Check`.
    if_value: bytes | None = None


@final
class Delete(msgspec.Struct, frozen=True, array_like=True, tag=1, gc=False):
    key: Key
    if_version: int | None = None
    request_id: _RequestId = b""
    #: As in `Check`.
    if_expires_at: float | None = None
    by: str = ""
    if_value: bytes | None = None


@final
class Add(msgspec.Struct, frozen=True, array_like=True, tag=2, gc=False):
    """Add to a decimal number. Without `ttl_us`, the key keeps its deadline."""

    key: Key
    amount: Number
    if_version: int | None = None
    request_id: _RequestId = b""
    ttl_us: Natural = 0
    least: Number = LEAST_NUMBER
    most: Number = MOST_NUMBER
    by: str = ""
    #: Whether `ttl_us` is only for a key that was absent.
    if_new: bool = False


@final
class Touch(msgspec.Struct, frozen=True, array_like=True, tag=3, gc=False):
    """Give a key a new deadline, and leave its value and version."""

    key: Key
    ttl_us: _Positive
    if_version: int | None = None
    request_id: _RequestId = b""
    by: str = ""


@final
class Check(msgspec.Struct, frozen=True, array_like=True, tag=4, gc=False):
    """Only a condition."""

    key: Key
    if_version: int
    request_id: _RequestId = b""
    #: The deadline that the key must have, or zero for none. It counts only beside an `if_version`, which may
    #: be `PRESENT`. It is in seconds, as reads show it, since a far one does not convert back exactly.
    if_expires_at: float | None = None
    #: The `value_digest` that it must have. This too counts only beside an `if_version`.
    if_value: bytes | None = None
    by: ClassVar[str] = ""


@final
class Get(msgspec.Struct, frozen=True, array_like=True, tag=5, gc=False):
    key: Key


@final
class CheckRange(msgspec.Struct, frozen=True, array_like=True, tag=6, gc=False):
    """The condition that the keys of `span`, with their versions, have this `range_digest`."""

    span: Span
    #: None in a piece of a range, whose digest is then its result.
    digest: bytes | None
    #: Whether the digest goes on with the keys' `deadlines_digest`.
    with_deadlines: bool = False


#: What goes through a slice's log by itself.
Write = Put | Delete | Add | Touch | Check
#: What a transaction is made of.
Operation = Write | Get | CheckRange


@final
class Bundle(msgspec.Struct, frozen=True, array_like=True, tag=7, gc=False):
    """A small transaction that travels among writes, and shares their log entry. It gives no deadline.

    If its keys turn out to be locked, or not all in one slice, its outcome is `LOCKED`.
    """

    #: The least of its keys.
    key: Key
    operations: Annotated[list[Write], msgspec.Meta(min_length=1)]
    request_id: _RequestId = b""


def keys_of(writes: Sequence[Write | Bundle]) -> list[bytes]:
    if Bundle not in map(type, writes):
        return list(map(_KEY, writes))
    keys: list[bytes] = []
    for write in writes:
        if type(write) is Bundle:
            keys += map(_KEY, write.operations)
        else:
            keys.append(write.key)
    return keys


#: Those that may have an `if_expires_at` and an `if_value`.
DeadlineChecking = Put | Delete | Check


class Effect(IntEnum):
    CREATED = 0
    REPLACED = 1
    DELETED = 2
    NOTHING_TO_DELETE = 3
    CONDITION_FAILED = 4
    ADDED = 5
    #: Of a touch or a check.
    KEPT = 6
    NOT_A_NUMBER = 7
    OUT_OF_BOUNDS = 8
    RANGE_CHANGED = 9
    #: The transaction reads more than it may.
    TOO_LARGE = 10
    #: A transaction holds the key, and the write must wait. No client sees this.
    LOCKED = 11
    #: A transaction's `if_version` has been passed. The key's version is at least the outcome's.
    OUTDATED = 12
    #: The versions are as required, but the deadline of the key, or of a key in the range, is not.
    DEADLINE_CHANGED = 13
    RANGE_DEADLINE_CHANGED = 14
    VALUE_DIFFERS = 15
    #: The leader has refused the write. The number is the length of the quota's prefix.
    OVER_QUOTA = 16


#: Those that mean that a condition failed, or that would fail a transaction.
FAILED = frozenset(
    (
        Effect.CONDITION_FAILED,
        Effect.NOT_A_NUMBER,
        Effect.OUT_OF_BOUNDS,
        Effect.RANGE_CHANGED,
        Effect.TOO_LARGE,
        Effect.OUTDATED,
        Effect.DEADLINE_CHANGED,
        Effect.RANGE_DEADLINE_CHANGED,
        Effect.VALUE_DIFFERS,
    )
)


@final
class Outcome(msgspec.Struct, frozen=True, array_like=True, gc=False):
    effect: Effect
    #: The version written. Otherwise the key's version, or 0 if it is absent.
    version: int
    #: After an add, the sum; or the number as it stays, if the sum is out of bounds.
    number: int = 0


@final
class Verdict(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """What a transaction, or some slices' parts of one, came to."""

    #: In the order of the operations. A get has its key's record, or None.
    results: list[Outcome | bytes | None]
    #: The places of some operations that failed. If there are any, nothing is applied and there are no
    #: results.
    failures: list[tuple[int, Outcome]] = []
    #: The size of the values that were read.
    read_bytes: int = 0
    #: Whether this is the remembered answer of an earlier attempt.
    repeated: bool = False
    #: Of the commit. For prepared parts, the highest that their slices had reached. Zero before an upgrade.
    version: Natural = 0

    def joined(self, prepared: Verdict | None) -> Verdict:
        """With the verdict on other operations of the same transaction."""
        if prepared is None or self.failures or self.repeated:
            return self
        results = [b if a is None else a for a, b in zip(self.results, prepared.results, strict=True)]
        version = max(self.version, prepared.version)
        return Verdict(results, [], self.read_bytes + prepared.read_bytes, False, version)

    def stamped(self, version: int) -> Verdict:
        """With the commit's version wherever that was `PENDING`."""
        return msgspec.structs.replace(self, results=[_stamped(each, version) for each in self.results])


def _stamped(result: Outcome | bytes | None, version: int) -> Outcome | bytes | None:
    if isinstance(result, Outcome):
        return Outcome(result.effect, version, result.number) if result.version == PENDING else result
    return with_version(result, version) if result and version_of(result) == PENDING else result


class Item(msgspec.Struct, frozen=True, array_like=True, gc=False):
    key: bytes
    value: bytes
    version: int
    #: Zero if the key does not expire.
    expires_us: int = 0


def item_of(key: bytes, record: Record) -> Item:
    return Item(key, value_of(record), *HEADER.unpack_from(record))


def value_digest(value: bytes) -> bytes:
    return blake2b(value, digest_size=32).digest()


def range_digest(rows: Iterable[Row]) -> bytes:
    """Of the rows' keys and versions. The pieces of a range combine by `xor`."""
    digest = 0
    for key, record in rows:
        digest ^= int.from_bytes(blake2b(version_of(record).to_bytes(8) + key, digest_size=16).digest())
    return digest.to_bytes(16)


def deadlines_digest(rows: Iterable[Row]) -> bytes:
    """Of the keys that expire, and their deadlines in Unix time. Pieces combine by `xor` here too."""
    digest = 0
    for key, record in rows:
        if deadline_us := deadline_of(record):
            digest ^= int.from_bytes(blake2b(deadline_us.to_bytes(8) + key, digest_size=16).digest())
    return digest.to_bytes(16)


def xor(one: bytes, other: bytes) -> bytes:
    return (int.from_bytes(one) ^ int.from_bytes(other)).to_bytes(max(len(one), len(other)))


#: Which state a read is of. It is empty for the present, and otherwise a snapshot's name or `view_at`.
View = bytes


def view_at(version: int) -> View:
    return version.to_bytes(8)


def version_in(view: View) -> int | None:
    """None for the present, and for a snapshot, whose name is longer."""
    return int.from_bytes(view) if len(view) == 8 else None


class Time(NamedTuple):
    """A moment by the wall clock, or now."""

    unix_us: int | None = None


#: A version, or what names one.
Moment = int | Time


class Scan(msgspec.Struct, frozen=True, array_like=True, gc=False):
    span: Span
    limit: _Positive = 1000
    #: A page ends with the row that takes it past this size.
    max_bytes: _Positive = 4 << 20
    reverse: bool = False
    keys_only: bool = False
    #: If not empty, keys with this after their first `prefix_length` bytes fold into one row.
    delimiter: bytes = b""
    prefix_length: Natural = 0
    stale: bool = False
    view: View = b""


class Page(msgspec.Struct, frozen=True, array_like=True, gc=False):
    #: A folded prefix has an empty record. With `keys_only`, a record is its header alone.
    rows: list[Row]
    #: The span to scan next, or None after the last row.
    rest: Span | None

    def covered(self, scan: Scan) -> Span:
        """The keys of which it has all that exist."""
        if self.rest is None:
            return scan.span
        return (
            Span(self.rest.end or b"", scan.span.end)
            if scan.reverse
            else Span(scan.span.start, self.rest.start)
        )


class Change(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """One event of a watch."""

    key: bytes
    version: int
    #: None for a delete.
    value: bytes | None
    #: For a put, its deadline or zero. For a delete, not zero if the key expired.
    expires_us: int = 0
    #: Only the deadline has changed. History keeps that, with no value, and watchers are not told.
    touch: bool = False


class Committed(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """A change, as a feed or a key's history tells it."""

    change: Change
    by: str
    previous: Item | None


class Failure(Exception):
    """A request that was not served. `code` is one of the error codes of the HTTP interface."""

    def __init__(self, code: str, message: str, version: int | None = None, oldest: int = 0) -> None:
        super().__init__(message)
        self.code = code
        #: The key's own, if a condition on its version failed.
        self.version = version
        #: With `history_lost`, the first version that is worth asking for, if that is known.
        self.oldest = oldest
        self.message = message

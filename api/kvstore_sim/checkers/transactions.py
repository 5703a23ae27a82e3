"""From what clients asked and were told, and what replicas applied, to a history for `serializability`.

On the way it checks that each request was applied whole or not at all, at most once, and as it was answered.
Every value is written only once, so a change shows whose it is.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from kvstore.client import items
from kvstore.keys import Span
from kvstore.operations import Change, Item
from kvstore_sim.checkers import serializability
from kvstore_sim.checkers.serializability import Transaction
from kvstore_sim.violation import Violation

#: Stands for the expiry of a key whose removal has not been applied.
_LAST_VERSION = 1 << 62


@dataclass(eq=False)
class Request:
    """A transaction, a snapshot or a plain operation, as its client saw it."""

    name: str
    call: float
    end: float = math.inf
    #: None if the outcome is unknown.
    applied: bool | None = None
    #: Each key with the version that it was seen or required to have, or zero if absent; and its value, if
    #: seen.
    reads: list[tuple[bytes, int, bytes | None]] = field(default_factory=list)
    #: Ranges that were seen or required to have just these keys, at these versions.
    ranges: list[tuple[Span, dict[bytes, int]]] = field(default_factory=list)
    puts: dict[bytes, bytes] = field(default_factory=dict)
    #: No other request deletes these.
    deletes: list[bytes] = field(default_factory=list)
    #: It adds one to this key.
    counter: bytes | None = None
    #: The version that the answer gave for each key that it wrote, and the sum that it gave.
    versions: dict[bytes, int] = field(default_factory=dict)
    total: int = 0
    #: A transaction's own.
    version: int = 0
    #: For each key whose deadline it required, how many touches had led to that deadline.
    deadlines: dict[bytes, int] = field(default_factory=dict)
    #: For each key that it touches, which touch of the key that is, from 1.
    touches: dict[bytes, int] = field(default_factory=dict)

    def saw(self, key: bytes, item: Item | items.Item | None) -> None:
        self.reads.append((key, item.version, item.value) if item else (key, 0, None))


def check(requests: list[Request], changes: dict[bytes, list[Change]]) -> None:
    """`changes` has those of all the keys that the requests may write, each key's in order.

    A key is either never removed, or is written once and then deleted or left to expire.
    """
    made = {request: _changes_of(request, changes) for request in requests}
    applied = [request for request in requests if request.applied or made[request]]
    writer = {(change.key, change.version): request for request in applied for change in made[request]}
    _check_counters(requests, applied, changes)
    history = [
        Transaction(f"a change of {key!r}", writes=[(key, change.version)])
        for key, each in changes.items()
        for change in each
        if (key, change.version) not in writer
    ]
    history += [
        Transaction(f"the expiry of {key!r}", writes=[(key, _LAST_VERSION)])
        for key, each in changes.items()
        if each[-1].value is not None and each[-1].expires_us
    ]
    for request in applied:
        reads = list(request.reads)
        for span, seen in request.ranges:
            reads += [(key, seen.get(key, 0), None) for key in changes if key in span]
        known = [_version_read(request, *read, changes, writer) for read in reads]
        writes = [(change.key, change.version) for change in made[request]]
        seen_versions = [
            (key, version) for (key, _, _), version in zip(reads, known, strict=True) if version is not None
        ]
        # A touch leaves the version, so a deadline counts as a key of its own, with the touches as versions.
        seen_versions += [(b"deadline of " + key, number) for key, number in request.deadlines.items()]
        writes += [(b"deadline of " + key, number) for key, number in request.touches.items()]
        history.append(Transaction(request.name, request.call, request.end, seen_versions, writes))
    if problem := serializability.check(history):
        raise Violation(f"the history is not strictly serializable: {problem}")


def _changes_of(request: Request, changes: dict[bytes, list[Change]]) -> list[Change]:
    wanted: dict[bytes, bytes | None] = {**request.puts, **dict.fromkeys(request.deletes)}
    made = [
        change for key, value in wanted.items() for change in changes.get(key, ()) if change.value == value
    ]
    whole = sorted(change.key for change in made) == sorted(wanted)
    if (made or request.applied) and not (whole and request.applied is not False):
        answer = {True: "acknowledged", False: "refused", None: "left in doubt"}[request.applied]
        raise Violation(
            f"{request.name} was {answer}, and of its writes to {list(wanted)} these were applied: {made}"
        )
    if request.applied and request.counter:
        made += [
            change for change in changes.get(request.counter, ()) if change.value == b"%d" % request.total
        ]
    if request.applied and request.versions != {change.key: change.version for change in made}:
        raise Violation(f"{request.name} was told the versions {request.versions}, and made {made}")
    return made


def _check_counters(
    requests: list[Request], applied: list[Request], changes: dict[bytes, list[Change]]
) -> None:
    for key in dict.fromkeys(request.counter for request in requests if request.counter):
        values = [change.value for change in changes.get(key, ())]
        least = sum(request.counter == key for request in applied)
        unknown = sum(
            request.counter == key and request.applied is None and not request.puts for request in requests
        )
        if (
            values != [b"%d" % (n + 1) for n in range(len(values))]
            or not least <= len(values) <= least + unknown
        ):
            raise Violation(
                f"{key!r} was added to {least} times, and perhaps {unknown} more, and went through {values}"
            )


def _version_read(
    reader: Request,
    key: bytes,
    version: int,
    value: bytes | None,
    changes: dict[bytes, list[Change]],
    writer: dict[tuple[bytes, int], Request],
) -> int | None:
    """None if the key was absent, and that may have been before it was written as well as after it was
    removed."""
    past = changes.get(key, [])
    if version:
        if value is not None and not any(
            (change.version, change.value) == (version, value) for change in past
        ):
            raise Violation(f"{reader.name} read {value!r} as version {version} of {key!r}, which it is not")
        return version
    if not past or (past[-1].value is not None and not past[-1].expires_us):
        return 0
    removal = past[-1].version if past[-1].value is None else _LAST_VERSION
    creator, remover = writer.get((key, past[0].version)), writer.get((key, removal))
    if creator and creator.end < reader.call:
        return removal
    return 0 if any(each and reader.end < each.call for each in (creator, remover)) else None

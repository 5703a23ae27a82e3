"""Holds what was read of the past against all the changes that replicas have applied, once no more can come.

So a read must also have foreseen every part that was still to commit at or below its version.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from kvstore.keys import Span
from kvstore.operations import Change, Item
from kvstore_sim.checkers.transactions import Request
from kvstore_sim.checkers.witness import Witness
from kvstore_sim.violation import Violation

#: A change, or an item as the change that made it. Deadlines are left out, since they move with the clocks.
Plain = tuple[int, bytes, bytes | None, bool]


def plain(change: Change | Item) -> Plain:
    return change.version, change.key, change.value, isinstance(change, Change) and change.touch


@dataclass
class Sightings:
    """What clients were told."""

    #: The items of a span at a version.
    states: list[tuple[Span, int, list[Plain]]] = field(default_factory=list)
    #: All changes of a span after one version and through another, oldest first.
    stretches: list[tuple[Span, int, int, list[Plain]]] = field(default_factory=list)
    #: A key, the version of its change, and the version of the item that this replaced, or zero.
    replaced: list[tuple[bytes, int, int]] = field(default_factory=list)


def item_at(witness: Witness, key: bytes, version: int) -> Change | None:
    changes = witness.changes.get(key, {})
    last = max([each for each in changes if each <= version], default=0)
    return changes[last][0] if last and changes[last][0].value is not None else None


def check(witness: Witness, sightings: Sightings) -> None:
    keys = sorted(witness.changes)
    for span, version, seen in sightings.states:
        due = [plain(item) for key in keys if key in span and (item := item_at(witness, key, version))]
        _compare(f"{span} at version {version}", seen, due)
    applied = [change for changes in witness.changes.values() for change, _ in changes.values()]
    ordered = sorted(map(plain, [*applied, *witness.touched.values()]), key=lambda each: each[:2])
    for span, after, through, seen in sightings.stretches:
        due = [each for each in ordered if after < each[0] <= through and each[1] in span]
        _compare(f"the changes of {span} in ({after}, {through}]", seen, due)
    for key, version, told in sightings.replaced:
        if told != (item.version if (item := item_at(witness, key, version - 1)) else 0):
            raise Violation(f"version {version} of {key!r} was said to replace version {told}")


def check_serial(witness: Witness, requests: list[Request], letters: bytes) -> None:
    """Each transaction has read the state just below its version, and written at that one alone."""
    for request in (each for each in requests if each.applied and each.version):
        if set(request.versions.values()) - {request.version}:
            raise Violation(f"{request.name} of version {request.version} wrote {request.versions}")
        reads = [(key, version) for key, version, _ in request.reads]
        for span, seen in request.ranges:
            reads += [(key, seen.get(key, 0)) for key in witness.changes if key in span and key[0] in letters]
        for key, version in reads:
            if version != (item.version if (item := item_at(witness, key, request.version - 1)) else 0):
                raise Violation(
                    f"the order of versions is no serial order: {request.name} of version {request.version} "
                    f"saw version {version} of {key!r}, and not {item}"
                )


def _compare(what: str, seen: list[Plain], due: list[Plain]) -> None:
    if seen != due:
        odd = [(each[0], each[1]) for each in seen if each not in due]
        lacking = [(each[0], each[1]) for each in due if each not in seen]
        raise Violation(f"a reader of {what} was given {odd} and not {lacking}, or in another order")

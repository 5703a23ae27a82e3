"""Cutting a transaction's operations at a slice's boundary. Each piece keeps every operation's place."""

from __future__ import annotations

from collections.abc import Sequence

from msgspec.structs import replace

from kvstore.keys import Span
from kvstore.operations import Add, CheckRange, Delete, Operation, Put, Touch, Verdict, xor
from kvstore.slices.commands import Operations


def hull(operations: Sequence[Operation | None]) -> Span:
    """The least span that holds them all. There must be one."""
    keys = [each.key for each in operations if not (each is None or isinstance(each, CheckRange))]
    spans = [each.span for each in operations if isinstance(each, CheckRange)]
    if keys:
        spans.append(Span(min(keys), max(keys) + b"\0"))
    ends = [span.end for span in spans if span.end is not None]
    return Span(min([span.start for span in spans]), max(ends) if len(ends) == len(spans) else None)


def writes(operations: Sequence[Operation | None]) -> bool:
    return any(isinstance(each, (Put, Delete, Add, Touch)) for each in operations)


def deletes(operations: Sequence[Operation | None]) -> bool:
    return Delete in map(type, operations)


def without_values(operations: Operations) -> Operations:
    """Operations that take the same locks."""
    return [Delete(each.key) if isinstance(each, Put) else each for each in operations if each is not None]


def cut(operations: Operations, at: bytes) -> tuple[Operations, Operations]:
    """Those below `at`, and the others. Of a range that is divided, the lower piece keeps the digest to
    judge."""
    below: Operations = []
    above: Operations = []
    for each in operations:
        if isinstance(each, CheckRange) and each.span.start < at and at in each.span:
            below.append(replace(each, span=Span(each.span.start, at)))
            above.append(replace(each, span=Span(at, each.span.end), digest=None))
        else:
            is_below = each is None or (each.span.start if isinstance(each, CheckRange) else each.key) < at
            below.append(each if is_below else None)
            above.append(None if is_below else each)
    return below, above


def carry_down(below: Operations, verdict: Verdict) -> tuple[Operations, Verdict]:
    """Take the digests of upper pieces out of `verdict`, and out of what the lower pieces must come to."""
    below, results = list(below), list(verdict.results)
    for place, (each, result) in enumerate(zip(below, results, strict=True)):
        if isinstance(each, CheckRange) and isinstance(result, bytes) and each.digest:
            below[place], results[place] = replace(each, digest=xor(each.digest, result)), None
    return below, replace(verdict, results=results)

"""The scan guarantee, reduced to linearizability.

A scan is no snapshot. It promises keys in order and none twice, and that what it says of each key, be it a
value or silence, was true at some moment of the scan. That is a read of each key that lasts as long as the
scan does.
"""

from collections.abc import Hashable, Iterable, Sequence
from itertools import pairwise

from kvstore_sim.checkers.linearizability import Operation
from kvstore_sim.violation import Violation


def as_reads(
    keys: Iterable[bytes],
    start: bytes,
    end: bytes | None,
    reverse: bool,
    rows: Sequence[tuple[bytes, Hashable]],
    call: float,
    returned: float,
) -> dict[bytes, Operation]:
    """A read of each of `keys` in [start, end), from a scan that covered those bounds whole."""

    def within(key: bytes) -> bool:
        return start <= key and (end is None or key < end)

    scan = f"the {'reverse ' if reverse else ''}scan of [{start!r}, {end!r}) at [{call}, {returned}]"
    for (before, _), (after, _) in pairwise(rows):
        if before == after:
            raise Violation(f"{scan} gave {after!r} twice")
        if (before > after) != reverse:
            raise Violation(f"{scan} gave {after!r} out of order, after {before!r}")
    found: dict[bytes, Hashable] = dict.fromkeys(filter(within, keys))
    for key, value in rows:
        if not within(key):
            raise Violation(f"{scan} gave {key!r}, which is out of bounds")
        if key not in found:
            raise Violation(f"{scan} gave {key!r}, which nobody wrote")
        found[key] = value
    return {key: Operation("read", call, returned, value) for key, value in found.items()}

import pytest

from kvstore_sim.checkers.linearizability import Operation, check
from kvstore_sim.checkers.scans import as_reads
from kvstore_sim.violation import Violation

KEYS = [b"a", b"b", b"c", b"d", b"e"]


@pytest.mark.parametrize("reverse", [False, True])
def test_a_scan_reads_every_key_within_its_bounds(reverse):
    rows = sorted([(b"b", 1), (b"d", 2)], reverse=reverse)
    assert as_reads(KEYS, b"b", b"e", reverse, rows, 3, 4) == {
        b"b": Operation("read", 3, 4, 1),
        b"c": Operation("read", 3, 4, None),
        b"d": Operation("read", 3, 4, 2),
    }


@pytest.mark.parametrize(
    ("keys", "reverse", "complaint"),
    [
        ([b"c", b"b"], False, "out of order"),
        ([b"b", b"c"], True, "out of order"),
        ([b"b", b"b"], False, "twice"),
        ([b"a"], False, "out of bounds"),
        ([b"e"], False, "out of bounds"),
        ([b"bb"], False, "nobody wrote"),
    ],
)
def test_malformed_rows_are_violations(keys, reverse, complaint):
    with pytest.raises(Violation, match=complaint):
        as_reads(KEYS, b"b", b"e", reverse, [(key, 1) for key in keys], 0, 1)


def test_a_scan_may_miss_a_key_only_if_it_was_absent_at_some_moment():
    missed = as_reads(KEYS, b"", None, False, [], 5, 8)[b"e"]
    assert check([Operation("write", 6, 7, "new"), missed]) is None
    assert check([Operation("write", 1, 2, "old"), missed])

"""An add looks only at the start of a value, since a batch may hold 10,000 of them for one key."""

import tracemalloc

from kvstore.keys import MAX_VALUE_BYTES
from kvstore.operations import Add, Effect
from kvstore.slices.edits import effect_of


def test_an_add_does_not_copy_a_value_that_is_no_number():
    record = (1).to_bytes(8) + bytes(8) + b"x" * MAX_VALUE_BYTES
    tracemalloc.start()
    try:
        outcome, _ = effect_of(Add(b"k", 1), record, 2, 1, 0)
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert outcome.effect is Effect.NOT_A_NUMBER
    assert peak_bytes < 10_000

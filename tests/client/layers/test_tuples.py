"""Against FoundationDB's own binding."""

from uuid import UUID

import fdb.tuple
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from kvstore import BadRequest, pack, tuple_range, unpack

#: Each side of every change in an integer's length.
EDGES = [sign * (256**length + step) for sign in (1, -1) for length in range(11) for step in (-2, -1, 0)]
TRICKY_BYTES = st.lists(st.sampled_from([0, 1, 255]), max_size=4).map(bytes)
INTEGERS = st.integers() | st.sampled_from(EDGES) | st.integers(-(256**255) + 1, 256**255 - 1)
SCALARS = st.one_of(
    st.none(), st.booleans(), INTEGERS, st.floats(), st.text(), st.binary(), TRICKY_BYTES, st.uuids()
)
TUPLES = st.lists(
    st.recursive(SCALARS, lambda inner: st.lists(inner, max_size=3).map(tuple)), max_size=4
).map(tuple)
#: Those that Python can compare.
ROWS = st.tuples(
    st.text("a\0é😀", max_size=2),
    TRICKY_BYTES,
    st.lists(INTEGERS, max_size=2).map(tuple),
    st.floats(allow_nan=False).map(lambda number: number + 0.0),
)
thoroughly = settings(max_examples=400, deadline=None)


@thoroughly
@given(TUPLES)
@example(tuple(EDGES))
@example((None, (None, (), (None,)), -0.0, float("-inf"), b"\0\xff", UUID(int=0)))
def test_it_agrees_with_foundationdb_and_comes_back(elements):
    key = pack(elements)
    assert key == fdb.tuple.pack(elements)
    assert repr(unpack(key)) == repr(elements)


@thoroughly
@given(st.lists(ROWS, min_size=2, max_size=8))
def test_keys_sort_as_python_sorts_the_tuples(rows):
    assert sorted(rows, key=pack) == sorted(rows)


def test_types_sort_in_the_documented_order():
    elements = [None, b"\xff", "z", (9,), *sorted(EDGES), float("-inf"), -0.0, 0.0, False, True, UUID(int=0)]
    keys = [pack((each,)) for each in elements]
    assert keys == sorted(keys)


@thoroughly
@given(*[st.lists(st.none() | TRICKY_BYTES | st.tuples() | st.tuples(st.none()), max_size=2).map(tuple)] * 3)
@example((b"",), (b"\0",), ())
@example(((),), ((None,),), ())
def test_a_range_holds_just_the_tuples_that_begin_so(head, other, tail):
    start, end = tuple_range(head)
    assert start <= pack(head + tail) < end
    assert (start <= pack(other) < end) == (other[: len(head)] == head)


@thoroughly
@given(st.binary(max_size=12) | TUPLES.map(lambda elements: pack(elements)[:-1]))
def test_any_bytes_give_a_tuple_or_a_clear_error(key):
    try:
        assert isinstance(unpack(key), tuple)
    except BadRequest as error:
        assert "not a packed tuple" in str(error)


@pytest.mark.parametrize(
    ("key", "reason"),
    [
        (b"city/berlin", "byte 0 is 0x63"),
        (b"\x02abc", "middle of a string"),
        (b"\x02\xff\x00", "not UTF-8"),
        (b"\x16\x01", "middle of an element"),
        (b"\x05\x14", "middle of an element"),
        (b"\x05" * 1024, "nested more than"),
    ],
)
def test_bytes_that_are_no_tuple(key, reason):
    with pytest.raises(BadRequest, match=reason):
        unpack(key)


def test_what_other_languages_write_is_read():
    assert unpack(fdb.tuple.pack((fdb.tuple.SingleFloat(-1.5),))) == (-1.5,)
    assert unpack(b"\x1c" + b"\xff" * 8 + b"\x0c" + bytes(8)) == (2**64 - 1, -(2**64) + 1)


def test_what_cannot_be_packed():
    endless = []
    endless.append(endless)
    for elements, reason in [((256**255,), "255"), (("\ud800",), "surrogate"), (endless, "nested")]:
        with pytest.raises(BadRequest, match=reason):
            pack(elements)
    with pytest.raises(TypeError, match="cannot pack a dict"):
        pack(({},))
    with pytest.raises(TypeError, match="takes a tuple"):
        pack("abc")
    with pytest.raises(TypeError, match="takes bytes"):
        unpack("abc")

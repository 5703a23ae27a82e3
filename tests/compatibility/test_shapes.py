"""What nodes send and store, against the last release's record; and that each rule for it can fail."""

import struct
from copy import deepcopy
from enum import IntEnum
from typing import Annotated

import msgspec
import pytest

from kvstore.admin import census
from loadtests.harness.release import LAST
from tests.compatibility import shapes
from tests.compatibility.record import read
from tests.compatibility.shape_rules import violations

RELEASED = read(LAST, "shapes")


def test_messages_and_records_differ_from_the_releases_only_as_allowed():
    assert violations(RELEASED, shapes.describe()) == []


def test_every_record_of_the_product_is_compared():
    assert shapes.unlisted() == [], "say in places.py whether these are sent, stored or local"


@pytest.mark.parametrize(
    "record", [msgspec.defstruct("New", [], module=census.__name__), struct.Struct(">H")]
)
def test_a_record_that_is_not_compared_is_noticed(monkeypatch, record):
    monkeypatch.setattr(census, "New", record, raising=False)
    assert f"{census.__name__}:New" in shapes.unlisted()


def record(*fields, name="Record", **options):
    return msgspec.defstruct(name, fields, **{"array_like": True} | options)


def judge(old, new, group="sent", **raised):
    """The violations if `old` in a release's `group` became `new`, and the numbers rose by `raised`."""

    def description(kind, protocol=0, format=0):
        describer = shapes.Describer()
        groups = {"sent": {}, "stored": {}, "kept by clients": {}} | {group: {"it": describer.shape(kind)}}
        numbers = {"protocol": 5 + protocol, "format": 3 + format}
        return groups | numbers | {"since": {}, "structs": describer.structs}

    return violations(description(old), description(new, **raised))


A, B = ("a", int), ("b", int)
FIRST, SECOND = record(A, tag=0), record(A, tag=1)

ADDITIONS = {
    "a trailing field with a default": (record(A), record(A, ("b", int, 0))),
    "the same, deep inside": (list[tuple[int, record(A)]], list[tuple[int, record(A, ("b", int, 0))]]),
    "a map's field with a default": (record(A, array_like=False), record(A, ("b", int, 0), array_like=False)),
    "a union member": (FIRST, FIRST | SECOND),
    "an enum member": (IntEnum("E", "x"), IntEnum("E", "x y")),
}
BREAKS = {
    "a field without a default": (record(A), record(A, B)),
    "a field removed": (record(A, B), record(A)),
    "a field of another type": (record(A), record(("a", str))),
    "two fields exchanged": (record(A, B), record(B, A)),
    "a field put in the middle": (record(A, ("b", int, 0)), record(A, ("c", int, 0), ("b", int, 0))),
    "another default": (record(("a", int, 0)), record(("a", int, 1))),
    "a default removed": (record(("a", int, 0)), record(A)),
    "another bound": (record(A), record(("a", Annotated[int, msgspec.Meta(ge=1)]))),
    "another tag": (FIRST, SECOND),
    "a map for an array": (record(A), record(A, array_like=False)),
    "a map's field renamed": (record(A, array_like=False), record(B, array_like=False)),
    "a union member removed": (FIRST | SECOND, FIRST),
    "an enum member removed": (IntEnum("E", "x y"), IntEnum("E", "x")),
    "a longer tuple": (tuple[int, int], tuple[int, int, int]),
    "another layout": (struct.Struct(">QQ"), struct.Struct(">QQI")),
}


@pytest.mark.parametrize("change", ADDITIONS)
def test_an_addition_needs_the_next_number(change):
    old, new = ADDITIONS[change]
    assert "the protocol must rise to 6" in judge(old, new, "sent", format=1)[0]
    assert "the format must rise to 4" in judge(old, new, "stored", protocol=1)[0]
    assert judge(old, new, "sent", protocol=1) == judge(old, new, "stored", format=1) == []


@pytest.mark.parametrize("change", BREAKS)
def test_any_other_change_fails_whatever_the_numbers(change):
    for group in ("sent", "stored", "kept by clients"):
        assert judge(*BREAKS[change], group, protocol=1, format=1)


def test_classes_and_the_fields_of_arrays_may_be_renamed():
    assert judge(record(A, tag="Old", name="Old"), record(B, tag="Old", name="New")) == []


@pytest.mark.parametrize("number", ["protocol", "format"])
@pytest.mark.parametrize("step", [-1, 2])
def test_a_number_rises_once_for_each_release(number, step):
    (violation,) = judge(int, int, **{number: step})
    assert violation.startswith(f"the {number} is")


def next_release():
    """A description that differs from the release's only in its numbers."""
    protocol, since = RELEASED["protocol"] + 1, dict.fromkeys(RELEASED["since"], RELEASED["protocol"])
    return deepcopy(RELEASED) | {"protocol": protocol, "format": RELEASED["format"] + 1, "since": since}


@pytest.mark.parametrize(("group", "label"), [("sent", "message Append"), ("stored", "table items")])
def test_a_message_or_a_table_may_not_go_away(group, label):
    today = next_release()
    del today[group][label]
    (violation,) = violations(RELEASED, today)
    assert violation.startswith(f"{label} is gone")


def test_a_message_must_name_the_oldest_spoken_protocol_that_has_it():
    released = RELEASED["protocol"]

    def with_message(label, since, protocol=released + 1):
        today = next_release() | {"protocol": protocol}
        today["sent"].setdefault(label, "none")
        today["since"][label] = since
        return violations(RELEASED, today)

    assert with_message("message New", released + 1) == []
    assert "has since" in with_message("message New", released)[0]
    assert with_message("message Append", released) == []
    assert "has since" in with_message("message Append", released - 1)[0]
    assert "has since" in with_message("message Append", released + 1)[0]
    assert "must rise" in with_message("message New", released + 1, protocol=released)[0]

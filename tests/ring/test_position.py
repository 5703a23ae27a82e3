from itertools import product

from kvstore.keys import Span
from kvstore.ring.position import Position, RingEntry, between, clockwise, last_up_to, spans_between, spans_of

KEYS = [b"", b"a", b"a\0", b"m", b"\xff"]


def test_spans_hold_exactly_the_points_that_a_walk_from_start_to_end_meets():
    for segments in (1, 2, 3):
        points = [Position(segment, key) for segment in range(segments) for key in KEYS]
        for first, last in product(range(len(points)), repeat=2):
            walk = (points * 2)[first : last if last > first else last + len(points)]
            pieces = spans_of(points[first], points[last], segments)
            assert [Position(segment, key) for segment, span in pieces for key in KEYS if key in span] == walk
            assert not any(span.empty for _, span in pieces)


def test_of_two_nodes_at_one_position_the_second_has_the_whole_arc():
    here = Position(0, b"")
    first, second = RingEntry("a", "", here, 0), RingEntry("b", "", here, 0)
    assert spans_between(first.rank, second.rank, 1) == []
    assert spans_between(second.rank, first.rank, 1) == [(0, Span())]
    assert last_up_to(here.above, [first, second]) == second


def test_the_point_below_a_position_belongs_to_the_node_before():
    nodes = [RingEntry(str(segment), "", Position(segment, b"m"), 0) for segment in range(3)]
    assert last_up_to(nodes[0].position.below, nodes) == nodes[2]
    assert clockwise(nodes[1].rank, nodes) == [nodes[2], nodes[0], nodes[1]]
    assert between(nodes[0].rank, nodes[1].rank, nodes[0].rank)
    assert not between(nodes[0].rank, nodes[0].rank, nodes[0].rank)

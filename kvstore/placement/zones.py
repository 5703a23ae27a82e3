"""Zones: which positions put a key's copies in different zones, and which moves would undo that.

Copy `i` of a key lies in segment `i`. So its copies lie in different zones if each zone keeps to one segment,
and if each segment has a node at its start, so that no arc reaches from one into the next. With fewer zones
than segments, each zone gets whole segments, as evenly as its nodes allow. A node without a zone is a zone by
itself.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

from kvstore.ring.position import Position, RingEntry

#: The weight of each node that takes slices.
Weights = Mapping[RingEntry, float]
#: Nodes change their segment for evenness only if the lighter one gains this much.
_WORTHWHILE = 1.15


def zone_of(entry: RingEntry) -> str:
    return entry.zone or f"#{entry.id}"


def safety(zones: Iterable[str], copies: int) -> int:
    """How many of the best `copies` of these outlive the loss of any one zone."""
    counts = Counter(zones)
    while counts.total() > copies:
        counts[counts.most_common(1)[0][0]] -= 1
    return counts.total() - max(counts.values(), default=0)


def zones_matter(nodes: Weights, segments: int) -> bool:
    """Whether any choice of nodes could be safer than another."""
    zones = Counter(map(zone_of, nodes))
    return 1 < segments < len(nodes) and 1 < len(zones) < len(nodes)


def new_positions(nodes: Weights, segments: int, anew: bool = False) -> dict[RingEntry, Position]:
    """For the nodes that must move. The others stay, so the answer is empty once all have.

    `anew` is for a new count of segments. Then each gets its share of the nodes, with zones or without.
    """
    if zones_matter(nodes, segments):
        homes = _segments_of_nodes(nodes, segments)
    elif anew:
        homes = _share_out([[node] for node in nodes], nodes, list(range(segments)))
    else:
        return {}
    moves: dict[RingEntry, Position] = {}
    for segment in range(segments):
        here = sorted(
            (node for node in nodes if node.position.segment == segment), key=lambda node: node.rank
        )
        staying = [node for node in here if homes[node] == segment]
        coming = [
            node
            for node in sorted(nodes, key=lambda node: node.rank)
            if homes[node] == segment and node not in here
        ]
        # One that takes the place of another leaves the segment's cuts as they are.
        vacant = [node.position.key for node in here if node not in staying]
        keys = sorted([*vacant, *(node.position.key for node in coming[len(vacant) :])])
        moves |= {node: Position(segment, key) for node, key in zip(coming, keys, strict=False)}
        first = min([*staying, *coming], key=lambda node: moves.get(node, node.position))
        if moves.get(first, first.position).key:
            moves[first] = Position(segment, b"")
    return moves


def _segments_of_nodes(nodes: Weights, segments: int) -> dict[RingEntry, int]:
    members: defaultdict[str, list[RingEntry]] = defaultdict(list)
    for node in sorted(nodes, key=lambda node: node.rank):
        members[zone_of(node)].append(node)
    if len(members) >= segments:
        return _share_out(list(members.values()), nodes, list(range(segments)))
    homes: dict[RingEntry, int] = {}
    for zone, own in _segments_of_zones(members, nodes, segments).items():
        homes |= _share_out([[node] for node in members[zone]], nodes, own)
    return homes


def _segments_of_zones(
    members: Mapping[str, list[RingEntry]], nodes: Weights, segments: int
) -> dict[str, list[int]]:
    """For fewer zones than segments. The heaviest zones get the odd ones."""
    wanted = dict.fromkeys(sorted(members), 1)
    while sum(wanted.values()) < segments:
        able = [zone for zone, count in wanted.items() if count < len(members[zone])]
        wanted[min(able, key=lambda zone: (wanted[zone], -sum(nodes[node] for node in members[zone])))] += 1
    owned: dict[str, list[int]] = {zone: [] for zone in wanted}
    pairs = [(zone, segment) for zone in wanted for segment in range(segments)]
    for zone, segment in sorted(pairs, key=lambda pair: -_weight_in(pair[1], members[pair[0]], nodes)):
        if len(owned[zone]) < wanted[zone] and not any(segment in each for each in owned.values()):
            owned[zone].append(segment)
    return owned


def _share_out(groups: list[list[RingEntry]], nodes: Weights, segments: list[int]) -> dict[RingEntry, int]:
    """Put each group in one of `segments`: where most of it is, unless another segment needs it more."""

    def weight(*some: list[RingEntry]) -> float:
        return sum(nodes[node] for group in some for node in group)

    placed: dict[int, list[list[RingEntry]]] = {segment: [] for segment in segments}
    for group in sorted(groups, key=weight, reverse=True):
        best = max(segments, key=lambda each: (_weight_in(each, group, nodes), -weight(*placed[each])))
        placed[best].append(group)
    while True:
        lightest = min(segments, key=lambda each: weight(*placed[each]))
        least = weight(*placed[lightest])
        # What the lighter of the two segments would then weigh, and how much of the group is there already.
        options = [
            (
                (
                    min(least + weight(group), weight(*there) - weight(group)),
                    _weight_in(lightest, group, nodes),
                ),
                there,
                group,
            )
            for there in placed.values()
            for group in reversed(there)
        ]
        (reached, _), there, group = max(options, key=lambda option: option[0])
        if reached <= _WORTHWHILE * least + 1e-9:
            return {node: segment for segment, there in placed.items() for group in there for node in group}
        there.remove(group)
        placed[lightest].append(group)


def _weight_in(segment: int, group: list[RingEntry], nodes: Weights) -> float:
    return sum(nodes[node] for node in group if node.position.segment == segment)

"""What is left after nodes are lost, judged from a census: which copies are the newest, and which still work.

Recovery makes a descriptor that outranks all others, and every replica that overlaps it then ends. So it may
only start from the newest copy that is left of each key.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable

from kvstore.admin.census import Census, ReplicaReport
from kvstore.keys import Span
from kvstore.peers import Peer
from kvstore.slices.descriptor import Descriptor, lacks_majority


class Survivors:
    """The replicas of the nodes that answered a census, given that the `lost` nodes never will."""

    def __init__(self, census: Census, lost: Collection[str]) -> None:
        self._census = census
        self._lost = lost
        self._replicas: list[tuple[str, ReplicaReport]] = [
            (node_id, replica) for node_id, node in census.nodes.items() for replica in node.replicas
        ]
        self._whole = [(node_id, replica.descriptor) for node_id, replica in self._replicas if replica.whole]
        newest = (replica.descriptor for replica, _ in census.slices)
        self._working = [
            each
            for each in newest
            if not lacks_majority(each.voters, lost) and len(self.useless_voters(each)) < len(each.voters)
        ]

    @property
    def descriptors(self) -> list[Descriptor]:
        return [replica.descriptor for _, replica in self._replicas]

    @property
    def latest_time_us(self) -> int:
        return max((replica.time_us for _, replica in self._replicas), default=0)

    @property
    def latest_version(self) -> int:
        return max((replica.version for _, replica in self._replicas), default=0)

    @property
    def amnesic(self) -> list[tuple[int, str]]:
        """The slice and the node of each replica whose vote counts only if no voter is missing."""
        return [(replica.descriptor.id, node_id) for node_id, replica in self._replicas if replica.amnesic]

    def silent(self, peers: Iterable[Peer]) -> list[Peer]:
        """Those that neither answered nor are lost, each once."""
        accounted = {*self._census.nodes, *self._lost}
        return list({peer.id: peer for peer in peers if peer.id not in accounted}.values())

    def superseded(self, held: Descriptor) -> list[Span]:
        """The parts of `held` for which a later descriptor has a majority, or a whole copy."""
        return [
            held.span & other.span
            for other in (*self._working, *(descriptor for _, descriptor in self._whole))
            if other.generation > held.generation and other.span.overlaps(held.span)
        ]

    def holders_of_newer(self, spans: Collection[Span], founder: str) -> list[str]:
        """The addresses of the other nodes that have the newest whole copies of these keys."""
        newest = [replica.descriptor for replica, _ in self._census.slices]
        return sorted(
            {
                self._census.nodes[node_id].entry.address
                for node_id, held in self._whole
                if node_id != founder and held in newest and any(map(held.span.overlaps, spans))
            }
        )

    def useless_voters(self, held: Descriptor) -> list[str]:
        """Those that are lost, and those without a whole copy. Their logs could only block an election."""
        holders = [node_id for node_id, descriptor in self._whole if descriptor.id == held.id]
        return [
            voter.id
            for voter in held.voters
            if voter.id in self._lost or (voter.id in self._census.nodes and voter.id not in holders)
        ]

    def objection_to_founding(self, spans: list[Span], founder: str) -> str | None:
        """Why the node `founder` must not found `spans` anew, if there is a reason."""
        if any(each.span.overlaps(span) for each in self._working for span in spans):
            return "part of the range still has a majority"
        for node_id, replica in self._replicas:
            held = replica.descriptor
            if not any(map(held.span.overlaps, spans)):
                continue
            superseded = self.superseded(held)
            if held.span.without(spans + superseded):
                return f"slice {held.id:x} lies partly outside the range, and would lose those keys"
            if not replica.whole:
                continue
            if not superseded and any(voter.id == node_id for voter in held.voters):
                return f"slice {held.id:x} still has a voter, and is recovered from that"
            as_new = [
                own.span
                for holder, own in self._whole
                if holder == founder and own.generation >= held.generation
            ]
            if any(part.overlaps(span) for part in held.span.without(as_new + superseded) for span in spans):
                address = self._census.nodes[node_id].entry.address
                return f"{address} has a better copy, in slice {held.id:x}; give it the order instead"
        return None

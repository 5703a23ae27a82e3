"""Checks that, once all is quiet, each mirror holds exactly its prefixes as the replicas do."""

from __future__ import annotations

import asyncio

from kvstore.keys import EVERYTHING
from kvstore.operations import item_of
from kvstore.records import Row
from kvstore_sim.violation import Violation
from kvstore_sim.world.cluster import Cluster


def _plain(rows: list[Row]) -> list[tuple[bytes, bytes, int, bool]]:
    """A replica's deadlines are in its slice's time, and a mirror's in Unix time."""
    return [
        (item.key, item.value, item.version, item.expires_us > 0) for item in (item_of(*row) for row in rows)
    ]


async def wait_for_mirrors(cluster: Cluster) -> None:
    nodes = [machine.node for machine in cluster.running]
    for _ in range(30):
        leaders = [(node, replica) for node in nodes for replica in node.replicas if replica.leadership]
        stored = sorted(
            row for node, each in leaders for row in node.contents.items.table.walk(each.descriptor.span)
        )
        wrong = [
            node.peers.me.address
            for node in nodes
            if _plain(list(node.contents.mirrored.table.walk(EVERYTHING)))
            != _plain([row for row in stored if row[0].startswith(node.settings.mirrors)])
        ]
        if not wrong:
            return
        await asyncio.sleep(0.5)
    raise Violation(f"the mirrors on {wrong} differ from the store")

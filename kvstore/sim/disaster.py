"""The loss of a majority for good, and an operator who recovers from it, not always with the right orders."""

from __future__ import annotations

import asyncio
from random import Random

from kvstore.keys import EVERYTHING, Span
from kvstore.operations import Failure, Item, Scan, item_of
from kvstore.recovery import Order
from kvstore.sim.cluster import Cluster, Machine
from kvstore.sim.linearizability import Violation

_ORDER_TAKES_S = 8.0


async def lose_and_recover(cluster: Cluster, items: list[Item], random: Random) -> None:
    """On a settled ring that holds `items`. Those of which any copy is left must all come back."""
    nodes = len(cluster.machines)
    if nodes < 2:
        return
    cluster.counters["disasters"] += 1
    lost = random.sample(cluster.machines, random.randint((nodes + 1) // 2, nodes - 1))
    for machine in lost:
        cluster.remove(machine)
    names = tuple(machine.id for machine in lost)
    held = [replica.descriptor.span for machine in cluster.machines for replica in machine.node.replicas]
    orphaned = EVERYTHING.without(held)
    expected = [
        item for item in items if not item.expires_us and not any(item.key in gap for gap in orphaned)
    ]

    # A slip of the hand, on the first survivor that the operator gets to. Another may be stopped just then.
    bounds = sorted(random.sample([b"", b"a01", b"m", b"m15", b"z", b"z01"], 2))
    stopped = random.choice([None, *cluster.machines[1:]])
    if stopped:
        cluster.crash(stopped)
    slip = Span(bounds[0], random.choice([bounds[1], None]))
    await _give(cluster, cluster.machines[0], Order(names, (slip,)))
    await asyncio.sleep(_ORDER_TAKES_S)
    if stopped:
        cluster.restart(stopped)
    for machine in cluster.machines:
        await _give(cluster, machine, Order(names))
    await asyncio.sleep(_ORDER_TAKES_S)

    held = [replica.descriptor.span for machine in cluster.machines for replica in machine.node.replicas]
    if gaps := EVERYTHING.without(held):
        # The node's log asks for those that left before the disaster, too.
        present = [machine.id for machine in cluster.machines]
        known = [peer.id for peer in cluster.machines[0].node.membership.remembered()]
        gone = tuple(node_id for node_id in dict.fromkeys([*names, *known]) if node_id not in present)
        await _give(cluster, cluster.machines[0], Order(gone, tuple(gaps)))
    for _ in lost[: max(0, cluster.settings.replicas - len(cluster.machines))]:
        cluster.add()
    await cluster.settle()
    try:
        page = await cluster.ask(
            cluster.machines[0], lambda node: node.database.scan(Scan(EVERYTHING, 10_000, 1 << 30))
        )
    except Failure as failure:
        raise Violation(f"a recovered ring cannot be scanned: {failure}") from failure
    found = {item.key: item for item in (item_of(*row) for row in page.rows)}
    if missing := [item.key for item in expected if found.get(item.key) != item]:
        raise Violation(f"after --refound {slip}, recovery lost {missing}, of which a copy was left")


async def _give(cluster: Cluster, machine: Machine, order: Order) -> None:
    """As the command does, but without its own check, since the running node must refuse a bad order too."""
    await cluster.ask(machine, lambda node: node.recovery.store(order))
    cluster.restart(machine)

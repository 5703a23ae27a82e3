"""What the stories of the past share."""

import asyncio

from kvstore.keys import EVERYTHING
from kvstore.operations import Scan, Time, item_of, view_at
from kvstore.slices.commands import SetLead

HOUR_US = 3600 * 10**6


async def now(ring, span=EVERYTHING, via=None):
    return await ring.ask(via or ring.running[0], lambda node: node.database.version_at(span, Time()))


async def value_at(ring, key, version, via=None):
    item = await ring.ask(via or ring.running[0], lambda node: node.database.get(key, view=view_at(version)))
    return item and item.value


async def state_at(ring, version, span=EVERYTHING, via=None, **options):
    items, rest = {}, span
    while rest is not None:
        scan = Scan(rest, view=view_at(version), **options)
        page = await ring.ask(via or ring.running[0], lambda node, scan=scan: node.database.scan(scan))
        items |= {key: item_of(key, record).value for key, record in page.rows}
        rest = page.rest
    return items


async def feed(ring, after, span=EVERYTHING, via=None, limit=1000):
    """Each commit as a dict of keys and values, and how far they reach."""
    page = await ring.ask(via or ring.running[0], lambda node: node.database.commits(span, after, limit))
    return [
        {each.change.key: each.change.value for each in commit} for _, commit in page.commits
    ], page.through


async def run_ahead(ring, key, by_us=HOUR_US):
    """Put the versions of one slice far ahead of the others'."""
    leader = ring.leader(key)
    replica = ring.replica(leader, key)
    await ring.ask(leader, lambda node: replica.decide(SetLead(replica.descriptor.generation, by_us)))
    await asyncio.sleep(0.01)


def unix_us(ring):
    return ring.running[0].node.host.wall_us()

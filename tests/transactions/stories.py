"""What the stories of transactions and snapshots share: three slices, cut at `h` and `p`."""

import asyncio

from kvstore.operations import Put, Scan, item_of


async def three_slices(ring, spare=0):
    await ring.grow(3 + spare)
    for machine, key in zip(ring.machines[1:], (b"h", b"p"), strict=False):
        await ring.move(machine, key)
    await ring.settle()
    assert len({ring.replica(ring.leader(key), key).id for key in (b"a", b"k", b"z")}) == 3


async def transact(ring, *operations, via=None, request_id=b""):
    return await ring.ask(via or ring.running[0], lambda node: node.database.transact(operations, request_id))


def puts(value, *keys):
    return [Put(key, value) for key in keys]


def background(request):
    task = asyncio.ensure_future(request)
    task.add_done_callback(lambda done: done.cancelled() or done.exception())
    return task


def locked(ring, key):
    return any(
        part.footprint.covers(key) for each in ring.running for part in each.node.contents.locks.rows.values()
    )


async def stuck(ring, *operations):
    """A transaction that is prepared and stays undecided, until the returned function is called."""
    home = ring.leader(b"a")
    replica = ring.replica(home, b"a")
    replica.begin_hold()
    task = background(transact(ring, Put(b"a", b"stuck"), *operations, via=home))
    await ring.until(
        lambda: replica.held and any(type(each).__name__ == "Decide" for each, _ in replica.held)
    )

    async def go_on():
        home.process.loop.call_soon(replica.end_hold)
        return await task

    return go_on


async def contents_of(ring, snapshot, **options):
    items, rest = {}, snapshot.span
    while rest is not None:
        scan = Scan(rest, view=snapshot.name, **options)
        page = await ring.ask(ring.running[-1], lambda node, scan=scan: node.database.scan(scan))
        items |= {key: item_of(key, record).value for key, record in page.rows}
        rest = page.rest
    return items

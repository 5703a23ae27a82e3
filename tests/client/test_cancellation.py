"""Clean-up in a task that is cancelled again at every `await`, as anyio does it."""

import asyncio
import threading

import anyio
import pytest

from kvstore import AsyncClient, Client
from kvstore.client import async_driver
from tests.client.proxy import forward


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    """So that no test depends on how fast the machine is."""
    monkeypatch.setattr(async_driver, "CLEAN_UP_S", 60)


@pytest.fixture
def queued(shared_cluster, p):
    """How many hold or await the lock `p`. It blocks, so that no task can catch up meanwhile."""
    with Client(shared_cluster.urls, discover=False) as db:
        yield lambda: db.count(prefix=p + b"/.queue/")


def releases(proxy):
    return [each for each in proxy.seen if each.command == "DELETE"]


async def test_a_holder_releases_its_lock(shared_cluster, queued, p):
    async with AsyncClient(shared_cluster.urls) as db:
        with anyio.CancelScope() as scope:
            async with db.lock(p, ttl=600):
                scope.cancel()
                await anyio.sleep_forever()
        assert scope.cancelled_caught and queued() == 0


async def test_a_waiter_leaves_the_queue(shared_cluster, queued, p):
    async with AsyncClient(shared_cluster.urls) as db, db.lock(p, ttl=600):
        async with anyio.create_task_group() as group:
            group.start_soon(db.lock(p, ttl=600).acquire)
            while queued() < 2:
                await asyncio.sleep(0.01)
            group.cancel_scope.cancel()
        assert queued() == 1


@pytest.mark.parametrize("arrives", ["before the cancellation", "after the clean-up"])
@pytest.mark.parametrize("path", ["/v1/txn", "/v1/range"], ids=["taking a ticket", "looking at the queue"])
async def test_an_acquire_leaves_nothing_whenever_its_request_arrives(proxy, queued, p, path, arrives):
    caught, cleaned_up, delivered = threading.Event(), threading.Event(), threading.Event()

    def withhold_one(exchange):
        if caught.is_set() or not exchange.path.startswith(path):
            return forward(exchange)
        if arrives == "after the clean-up":
            caught.set()
            cleaned_up.wait(60)
        with exchange.upstream() as response:
            response.read()
        caught.set()
        delivered.set()
        cleaned_up.wait(60)

    proxy.otherwise = withhold_one
    async with AsyncClient(proxy.url, discover=False) as db:
        async with anyio.create_task_group() as group:
            group.start_soon(db.lock(p, ttl=600).acquire)
            assert await asyncio.to_thread(caught.wait, 60)
            group.cancel_scope.cancel()
        cleaned_up.set()
        assert delivered.wait(60) and queued() == 0


async def test_a_snapshot_is_let_go(proxy, p):
    async with AsyncClient(proxy.url, discover=False) as db:
        with anyio.CancelScope() as scope:
            async with db.snapshot(prefix=p) as snapshot:
                name = snapshot.id
                scope.cancel()
                await anyio.sleep_forever()
        assert [each.path for each in releases(proxy)] == [f"/v1/snapshots/{name}"]


async def test_a_client_closes_all_that_it_has(proxy, queued, p):
    before = asyncio.all_tasks()
    with anyio.CancelScope() as scope:
        async with AsyncClient(proxy.url, discover=False) as db:
            await db.lock(p, ttl=600).acquire()
            snapshot = await db.snapshot(prefix=p).__aenter__()
            name = snapshot.id
            scope.cancel()
            await anyio.sleep_forever()
    assert queued() == 0 and f"/v1/snapshots/{name}" in [each.path for each in releases(proxy)]
    assert db._driver._http.closed and asyncio.all_tasks() == before


async def test_a_slow_release_holds_no_cancelled_task_up_and_closing_waits_for_it(
    proxy, queued, p, monkeypatch
):
    monkeypatch.setattr(async_driver, "CLEAN_UP_S", 0)
    answering = threading.Event()

    def late(exchange):
        answering.wait(60)
        forward(exchange)

    async with AsyncClient(proxy.url, discover=False) as db:
        with anyio.CancelScope() as scope:
            async with db.lock(p, ttl=600) as lock:
                proxy.otherwise = late
                scope.cancel()
                await anyio.sleep_forever()
        assert not lock.held and queued() == 1
        answering.set()
    assert queued() == 0


async def test_a_release_that_is_cancelled_halfway_goes_on(shared_cluster, queued, p):
    async with AsyncClient(shared_cluster.urls) as db:
        await (lock := db.lock(p, ttl=600)).acquire()
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(0):
                await lock.release()
    assert queued() == 0

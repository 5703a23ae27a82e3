import asyncio
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from kvstore import AsyncClient, BadRequest, Client, Error, LockLost, LockTimeout, Unavailable
from loadtests.harness.cluster import wait_for
from tests.client.proxy import forward, hang_up, lose_answer, refuse


def queue(db, name):
    return list(db.keys(prefix=name + b"/.queue/"))


def test_the_stored_layout_and_versions_that_outlive_the_counter(db, p):
    with db.lock(p) as first:
        assert first.held and queue(db, p) == [p + b"/.queue/%020d" % first.version]
        assert db.get(p + b"/.tickets").value == b"%d" % first.version
    assert not first.held and queue(db, p) == []
    db.delete(p + b"/.tickets")
    with db.lock(p) as second:
        assert second.version > first.version


def test_it_is_renewed_and_then_released(db, p):
    with db.lock(p, ttl=2) as lock:
        with pytest.raises(LockTimeout, match="within 3 s"):
            db.lock(p, timeout=3).acquire()
        with pytest.raises(TimeoutError):
            db.lock(p, timeout=0).acquire()
        assert lock.held and len(queue(db, p)) == 1
    with db.lock(p, timeout=0) as again:
        assert again.release() and not again.release()


def test_first_come_first_served(db, p):
    order = []

    def take(number):
        with db.lock(p) as lock:
            order.append((number, lock.version))

    with ThreadPoolExecutor(6) as pool, db.lock(p):
        for number in range(6):
            pool.submit(take, number)
            wait_for(lambda number=number: len(queue(db, p)) == number + 2, "the waiter to queue")
        db.delete(queue(db, p)[3])  # It loses its place, and the one behind it must still wait.
        time.sleep(0.2)
        assert order == []
    assert [number for number, _ in order] == [0, 1, 3, 4, 5, 2]
    assert sorted(order, key=lambda each: each[1]) == order


def test_holders_never_overlap(db, p):
    inside, versions = threading.Lock(), []

    def contend(_):
        for _ in range(5):
            with db.lock(p) as lock:
                assert inside.acquire(blocking=False)
                versions.append(lock.version)
                time.sleep(0.002)
                inside.release()

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(contend, range(8)))
    assert versions == sorted(set(versions)) and len(versions) == 40


def test_a_holder_that_is_cut_off_knows_first_and_says_so(db, make_client, proxy, p, caplog):
    with make_client(proxy.url, discover=False).lock(p, ttl=1.5) as stranded:
        proxy.otherwise = hang_up
        with db.lock(p) as successor:
            assert not stranded.held and successor.version > stranded.version
            proxy.otherwise = forward
            assert not stranded.release() and not stranded.held and len(queue(db, p)) == 1
    assert "was lost before it was released" in caplog.text


def test_a_lost_answer_leaves_no_second_place(db, make_client, proxy, p):
    with db.lock(p):
        pass
    proxy.script.extend([forward, lose_answer])
    with make_client(proxy.url, discover=False).lock(p, timeout=5):
        assert len(queue(db, p)) == 1


def test_a_guard_that_the_cluster_refuses(shared_cluster, p):
    with Client(shared_cluster.urls) as db:

        def write(tx):
            lock.guard(tx)
            tx.put(p + b"report", str(lock.version))

        for function in (write, lambda tx: lock.guard(tx)):
            with db.lock(p, ttl=600) as lock:
                db.transact(function)
                before = db.get(p + b"report")
                db.delete(queue(db, p)[0])
                with pytest.raises(LockLost, match="was lost"):
                    db.transact(function)
                assert not lock.held and db.get(p + b"report") == before
        with pytest.raises(LockLost, match="not held"):
            db.transact(write)


async def test_asyncio_guards_and_a_cancelled_waiter_leaves_the_queue(shared_cluster, p):
    async with AsyncClient(shared_cluster.urls) as db:

        async def write(tx):
            lock.guard(tx)
            tx.put(p + b"report", "done")

        async with db.lock(p) as lock:
            await db.transact(write)
            waiter = asyncio.create_task(db.lock(p).acquire())
            while await db.count(prefix=p + b"/.queue/") < 2:
                await asyncio.sleep(0.01)
            waiter.cancel()
            await asyncio.wait([waiter])
            assert await db.count(prefix=p + b"/.queue/") == 1
        with pytest.raises(LockLost):
            await db.transact(write)


def test_closing_a_client_releases_its_locks_and_ends_its_waits(db, make_client, shared_cluster, p):
    other = make_client(shared_cluster.urls)
    (lock := other.lock(p, ttl=600)).acquire()
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(other.lock(p, ttl=600).acquire)
        wait_for(lambda: len(queue(db, p)) == 2, "the waiter to queue")
        other.close()
        assert isinstance(waiting.exception(), Error)
    assert not lock.held and queue(db, p) == []


def test_misuse(db, p):
    for options in ({"ttl": 0}, {"timeout": -1}, {"ttl": float("nan")}):
        with pytest.raises(BadRequest, match="seconds"):
            db.lock(p, **options)
    with pytest.raises(Error, match="has not been acquired"):
        _ = db.lock(p).version
    with db.lock(p) as lock:
        with pytest.raises(Error, match="one for each holder"):
            lock.acquire()
        assert lock.held
    with pytest.raises(Unavailable, match="ttl too short"):
        db.lock(p, ttl=1e-5).acquire()
    db.put(p + b"/.tickets", "rubbish")
    with pytest.raises(BadRequest, match="holds no ticket"):
        db.lock(p).acquire()


def test_a_forked_child_neither_holds_nor_releases_its_parents_lock(shared_cluster, p):
    with Client(shared_cluster.urls) as db, db.lock(p) as lock:
        if (child := os.fork()) == 0:
            try:
                held = lock.held
                db.close()
                os._exit(held)
            finally:
                os._exit(2)
        assert os.waitpid(child, 0)[1] == 0
        assert lock.held and len(queue(db, p)) == 1


async def test_a_transaction_that_lands_after_a_cancel_takes_no_place(shared_cluster, proxy, p):
    sent, cancelled, landed = threading.Event(), threading.Event(), threading.Event()

    def late(exchange):
        sent.set()
        cancelled.wait()
        lose_answer(exchange)
        landed.set()

    proxy.otherwise = lambda exchange: (late if exchange.path == "/v1/txn" else forward)(exchange)
    async with AsyncClient(proxy.url, discover=False) as db:
        waiter = asyncio.create_task(db.lock(p, ttl=600).acquire())
        await asyncio.to_thread(sent.wait)
        waiter.cancel()
        await asyncio.wait([waiter])
        cancelled.set()
        await asyncio.to_thread(landed.wait)
        assert await db.count(prefix=p + b"/.queue/") == 0


def test_closing_releases_a_lock_whose_object_is_gone(db, make_client, shared_cluster, p):
    with make_client(shared_cluster.urls) as other:
        other.lock(p, ttl=600).acquire()
    assert queue(db, p) == []


def test_a_waiter_does_without_a_watch(db, make_client, proxy, p):
    busy = refuse(429, "overloaded")
    proxy.otherwise = lambda exchange: (busy if exchange.path.startswith("/v1/watch") else forward)(exchange)
    with ThreadPoolExecutor() as pool, db.lock(p):
        waiting = pool.submit(make_client(proxy.url, discover=False).lock(p).acquire)
        wait_for(lambda: any("watch" in each.path for each in proxy.seen), "the waiter to ask for a watch")
    assert waiting.result() is None


def test_a_key_in_the_queue_that_never_expires_is_named(db, p):
    db.put(p + b"/.queue/%020d" % 1, "imported without its deadline")
    with pytest.raises(BadRequest, match="never expires"):
        db.lock(p).acquire()

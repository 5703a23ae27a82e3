"""Locks over HTTP, and the conditions that go with them."""

import asyncio

import pytest

from kvstore import AsyncClient, LockTimeout


async def queued(http, count):
    async with asyncio.timeout(30):
        while (await (await http.get("/v1/count?prefix=l/.queue/")).json())["count"] != count:
            await asyncio.sleep(0.01)


async def test_a_lock_excludes_the_sdks_and_guards_a_transaction(http, server):
    async def guarded(lock):
        return (
            await http.post("/v1/txn", json={"ops": [lock["guard"], {"op": "put", "key": "a", "value": ""}]})
        ).status

    async with AsyncClient(server.url) as db:
        async with db.lock("l", ttl=100) as first:
            assert [(await http.post(f"/v1/locks/l{query}")).status for query in ("", "?wait=0.05")] == [
                409,
                409,
            ]
            await queued(http, 1)
            waiting = asyncio.create_task(http.post("/v1/locks/l?ttl=100&wait=60"))
            await queued(http, 2)
        lock = await (await waiting).json()
        assert lock["version"] > first.version and await guarded(lock) == 200
        with pytest.raises(LockTimeout):
            await db.lock("l", timeout=0).acquire()
    own = f"/v1/locks/l?holder={lock['holder']}"
    assert await (await http.put(own)).json() == lock
    assert (await http.put(own.replace("/l?", "/m?"))).status == 400
    assert [await (await http.delete(own)).json() for _ in "12"] == [{"released": True}, {"released": False}]
    assert ((await http.put(own)).status, await guarded(lock)) == (412, 412)


async def test_a_waiter_that_hangs_up_leaves_the_queue_and_the_next_outlasts_the_holder(http):
    await http.post("/v1/locks/l?ttl=100")
    gone = asyncio.create_task(http.post("/v1/locks/l?wait=60"))
    await queued(http, 2)
    gone.cancel()
    await queued(http, 1)
    await http.post("/v1/locks/m?ttl=0.2")
    assert (await http.post("/v1/locks/m?wait=60")).status == 200


async def test_many_take_turns(http):
    inside, versions = set(), []

    async def take(number):
        lock = await (await http.post("/v1/locks/l?ttl=100&wait=60")).json()
        assert not inside
        inside.add(number)
        versions.append(lock["version"])
        await asyncio.sleep(0.005)
        inside.remove(number)
        await http.delete(f"/v1/locks/l?holder={lock['holder']}")

    await asyncio.gather(*map(take, range(12)))
    assert versions == sorted(set(versions))


@pytest.mark.parametrize("route", ["batch", "txn"])
async def test_conditions_on_a_value(http, route):
    async def run(op, **fields):
        response = await http.post(f"/v1/{route}", json={"ops": [{"op": op, "key": "a", **fields}]})
        return (await response.json())["results"][0]["status"] if response.status == 200 else response.status

    assert await run("put", value="1", if_value="") == 412
    await run("put", value="")
    assert [await run("put", value="1", if_value="") for _ in "12"] == [200, 412]
    assert [await run("check", if_value_base64=text) for text in ("MQ==", "Mg==")] == [200, 412]
    assert await run("check", if_value="1", if_version=0) == 400
    assert [await run("delete", if_value=text) for text in "211"] == [412, 200, 412]

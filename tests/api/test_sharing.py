"""Tokens that the cluster keeps, quotas, usage, and what the logs say."""

import asyncio
import json
import logging
import random
import time

import pytest

from kvstore_api.http import accounts
from kvstore_api.http.accounts import Account, Accounts
from kvstore_api.http.limits import WorkQueue
from kvstore_api.http.router import ROUTES
from tests.api.test_access import bearer, files, server, token  # noqa: F401

ADMIN = bearer("admin")


async def create(http, name, grants, **more):
    body = {"name": name, "grants": [{"prefix": p, "role": role} for p, role in grants.items()], **more}
    response = await http.post("/v1/tokens", json=body, headers=ADMIN)
    assert response.status == 201, await response.text()
    return {"Authorization": f"Bearer {(await response.json())['secret']}"}


async def test_a_token_works_on_every_node_until_it_is_revoked(ring, files, connect):  # noqa: F811
    first, _, last = [await connect(each) for each in (await ring.start(3, **files)).servers]
    app = await create(first, "app", {"app/": "write", "app/limit": "read", "shared/": "read"})
    for key, status in {"app/a": 201, "app/limit": 403, "shared/a": 403, "other": 403}.items():
        assert (await last.put(f"/v1/kv/{key}", headers=app)).status == status
    assert (await last.delete("/v1/range?prefix=app/", headers=app)).status == 403
    own = await (await last.get("/v1/token", headers=app)).json()
    assert (own["role"], own["prefixes"]) == ("read", ["app/", "app/limit", "shared/"])
    assert (await (await last.get("/v1/history/app/a", headers=app)).json())["changes"][0]["by"] == "app"
    assert await (await last.get("/v1/tokens", headers=ADMIN)).json() == {
        "tokens": [{"name": "app", "grants": own["grants"]}]
    }
    again = {"name": "app", "grants": own["grants"]}
    assert (await last.post("/v1/tokens", json=again, headers=ADMIN)).status == 412
    watch = await last.get("/v1/watch?prefix=app/", headers=app)
    assert (await first.delete("/v1/tokens/app", headers=ADMIN)).status == 200
    assert "event: error" in await watch.text()
    assert (await last.get("/v1/kv/app/a", headers=app)).status in (401, 503)
    assert (await first.delete("/v1/tokens/app", headers=ADMIN)).status == 404


async def test_a_token_expires_and_its_stream_with_it(http, server, monkeypatch):  # noqa: F811
    brief = await create(http, "brief", {"": "read"}, expires_at=time.time() + 1000)
    watch = await http.get("/v1/watch", headers=brief)
    monkeypatch.setattr(server.node.host, "wall_us", lambda: int((time.time() + 1001) * 1e6))
    assert (await http.get("/v1/count", headers=brief)).status == 401
    assert "has expired" in await watch.text()


async def test_a_rate_counts_the_operations_of_a_batch(http):
    slow = await create(http, "slow", {"": "write"}, rate=5)
    batch = {"ops": [{"op": "get", "key": "a"}] * 5000}
    assert (await http.post("/v1/batch", json=batch, headers=slow)).status == 200
    assert (await http.get("/v1/kv/a", headers=slow)).status == 429
    assert (await http.get("/v1/kv/a", headers=ADMIN)).status == 404


@pytest.mark.parametrize(
    "wrong", [{"name": "a\n"}, {"grants": []}, {"grants": [{"role": "read"}]}, {"expires_at": 5}, {"rate": 0}]
)
async def test_a_bad_token_is_refused(http, wrong):
    body = {"name": "a", "grants": [{"prefix": "", "role": "read"}]} | wrong
    assert (await http.post("/v1/tokens", json=body, headers=ADMIN)).status == 400


async def test_status_says_when_the_files_differ(ring, files, tmp_path):  # noqa: F811
    await ring.start(2, **files)
    (tmp_path / "other").write_text(token("admin", "admin"))
    odd = await ring.add(**files | {"tokens_file": tmp_path / "other"})
    assert f"tokens files differ: {odd.address} " in " ".join((await ring.settled())["notes"])


PARTS = ["a", "b", "/"]


def role_for(grants, key):
    return grants.get(max([p for p in grants if key.startswith(p)], key=len, default=None))


@pytest.mark.parametrize("seed", range(3))
async def test_random_grants_show_and_change_nothing_beyond_them(http, seed):
    rng, asked = random.Random(seed), set()

    def name(most=3):
        return "".join(rng.choices(PARTS, k=rng.randint(1, most)))

    keys = sorted({f"{name(4)}~{n}~" for n in range(60)})
    version = (await (await http.put("/v1/kv/~", headers=ADMIN)).json())["version"]
    for key in keys:
        await http.put(f"/v1/kv/{key}", data=f"of {key}", headers=ADMIN)
    snapshots = [
        (await (await http.post(f"/v1/snapshots?prefix={prefix}", headers=ADMIN)).json())["snapshot"]
        for prefix in ("", "a", "b/")
    ]
    for number in range(6):
        grants = {name(2): rng.choice(["read", "write", "admin"]) for _ in range(rng.randint(1, 4))}
        own = await create(http, f"t{number}", grants)
        hidden = [key for key in keys if not role_for(grants, key)]
        guarded = [key for key in keys if role_for(grants, key) in (None, "read")]
        before = [await (await http.get(f"/v1/kv/{key}", headers=ADMIN)).read() for key in guarded]
        for _ in range(150):
            path, methods = rng.choice([each for each in ROUTES.items() if each[0].startswith(("/v1", "/m"))])
            method, route = rng.choice(list(methods.items()))
            key, body = rng.choice(keys), None
            options = {"prefix": name(), "start": name(), "end": name(), "delimiter": "/", "at": "now"}
            options |= {"snapshot": rng.choice(snapshots), "previous": "true", "reverse": "true"}
            query = {
                n: v
                for n, v in options.items()
                if n in route.parameters and rng.random() < (0.8 if n == "prefix" else 0.2)
            }
            query |= {n: v for n, v in (("after", version), ("initial", "true")) if n in route.parameters}
            if route.name in ("batch", "txn"):
                kinds = [
                    {"op": "get"},
                    {"op": "delete"},
                    {"op": "touch", "ttl": 999},
                    {"op": "check", "if_value": "?"},
                ]
                body = {
                    "ops": [
                        rng.choice([*[{"key": key} | k for k in kinds], {"op": "range", "prefix": name()}])
                    ]
                }
            rest = rng.choice(snapshots) if "snapshots/" in path else key if path.endswith("/") else ""
            target = path + rest + "?" + "&".join(f"{n}={v}" for n, v in query.items())
            async with http.request(method, target, json=body, headers=own) as response:
                if route.name == "watch" and response.status == 200:
                    text = (await response.content.readuntil(b"event: synced")).decode()
                else:
                    text = await response.text()
            asked.add(route.name)
            assert response.status < 500 and not any(each in text for each in hidden), (
                grants,
                method,
                target,
                text,
            )
            if response.status == 200 and route.name in ("count", "usage", "delete_range"):
                span = query.get("start", ""), query.get("end", "\x7f"), query.get("prefix", "")
                within = [key for key in hidden if span[0] <= key < span[1] and key.startswith(span[2])]
                assert not within or "snapshot" in query, (grants, method, target)
            if response.status == 200 and route.name == "snapshots":
                assert all(role_for(grants, each["start"]) for each in json.loads(text)["snapshots"])
            assert response.status == 403 or route.name not in (
                "status",
                "cluster",
                "settings",
                "list_tokens",
            )
        assert before == [await (await http.get(f"/v1/kv/{key}", headers=ADMIN)).read() for key in guarded]
    assert len(asked) == len({r.name for methods in ROUTES.values() for r in methods.values() if r.role})


async def test_a_quota_stops_growth_and_nothing_else(http):
    async def put(key, size):
        return await http.put(f"/v1/kv/{key}", data=b"x" * (size - len(key)), headers=ADMIN)

    async def txn(*ops):
        return (await http.post("/v1/txn", json={"ops": ops}, headers=ADMIN)).status

    quotas = [{"prefix": "t/", "bytes": 1000}, {"prefix": "t/small/", "bytes": 100}]
    assert (await (await http.patch("/v1/settings", json={"quotas": quotas}, headers=ADMIN)).json())[
        "quotas"
    ] == quotas
    assert "'t/small/'" in await (await put("t/small/a", 101)).text()
    assert [(await put("t/a", size)).status for size in (900, 900, 1000, 1001)] == [201, 200, 200, 507]
    assert "'t/'" in await (await put("t/small/a", 50)).text()
    assert (await put("u", 5000)).status == 201
    assert await txn({"op": "put", "key": "t/b", "value": "1"}, {"op": "delete", "key": "t/none"}) == 507
    assert await txn({"op": "put", "key": "t/b", "value": "x" * 997}, {"op": "delete", "key": "t/a"}) == 200
    await http.patch("/v1/settings", json={"quotas": [{"prefix": "t/", "bytes": 500}]}, headers=ADMIN)
    assert [(await put("t/b", size)).status for size in (800, 801, 100)] == [200, 507, 200]
    assert (await put("t/c", 400)).status == 201


async def test_usage_adds_up_to_the_count_over_its_pages(http):
    for key in ("u/0", "u/a/1", "u/a/2/3", "u/b", "u/c/1", "v/1"):
        await http.put(f"/v1/kv/{key}", data="12345", headers=ADMIN)
    assert (await (await http.get("/v1/usage?prefix=u/", headers=ADMIN)).json())["prefixes"] == [
        {"prefix": "u/", "count": 2, "bytes": 16, "direct": True},
        {"prefix": "u/a/", "count": 2, "bytes": 22},
        {"prefix": "u/c/", "count": 1, "bytes": 10},
    ]
    page, counts = {"cursor": ""}, []
    while page["cursor"] is not None:
        page = await (
            await http.get(f"/v1/usage?prefix=u/&limit=1&cursor={page['cursor']}", headers=ADMIN)
        ).json()
        counts += [each["count"] for each in page["prefixes"]]
    assert counts == [1, 2, 1, 1]


async def test_snapshots_are_listed_with_their_owners_and_can_be_released(http):
    ours = await (await http.post("/v1/snapshots?prefix=ours/", headers=bearer("confined"))).json()
    await http.post("/v1/snapshots?at=now", headers=bearer("read"))

    async def listed(name):
        return (await (await http.get("/v1/snapshots", headers=bearer(name))).json())["snapshots"]

    assert [(each["snapshot"], each["owner"]) for each in await listed("confined")] == [
        (ours["snapshot"], "confined")
    ]
    for each in await listed("admin"):
        await http.delete(f"/v1/snapshots/{each['snapshot']}", headers=ADMIN)
    assert await listed("admin") == []


async def test_the_logs_say_who_did_what_and_hold_no_secret(http, server, caplog, monkeypatch):  # noqa: F811
    caplog.set_level(logging.INFO, "kvstore.audit")
    app = await create(http, "app", {"app/": "write"})
    monkeypatch.setattr("kvstore_api.http.router.SLOW_S", 0)
    await http.put("/v1/kv/app/a", data="a private value", headers=app)
    await http.delete("/v1/range?prefix=app/", headers=app)
    await http.get("/v1/kv/a", headers=app)
    await http.get("/v1/kv/a", headers=bearer("wrong"))
    lines = [json.loads(each.message) for each in caplog.records if each.name == "kvstore.audit"]
    assert [(each["audit"], each["token"], each["status"]) for each in lines] == [
        ("create_token", "admin", 201),
        ("delete_range", "app", 200),
        ("refused", "app", 403),
        ("refused", None, 401),
    ]
    assert (lines[1]["prefix"], lines[1]["deleted"], lines[1]["client"]) == ("app/", 1, "127.0.0.1")
    assert "put by token 'app' got 201" in caplog.text and "in the cluster" in caplog.text
    assert not any(each in caplog.text for each in ("private", "kvs_", "-secret"))
    assert (
        'token_received_bytes_total{token="app"} 15'
        in await (await http.get("/metrics", headers=ADMIN)).text()
    )
    assert 'token="admin"' not in await (await http.get("/metrics", headers=app)).text()


def test_metrics_name_the_busiest_tokens_and_add_up_the_rest(monkeypatch):
    monkeypatch.setattr(accounts, "MOST_LABELS", 2)
    known = Accounts()
    for name, requests in {"a": 5, "b": 4, "c": 1}.items():
        known[name].requests = requests
    assert known.by_label() == {"a": (5, 0, 0), "b": (4, 0, 0), "(others)": (1, 0, 0)}
    known["c"].requests += 50
    assert known.by_label().keys() == {"a", "c", "(others)"}


async def test_a_flood_of_one_token_keeps_no_other_waiting():
    queue, flood, other = WorkQueue(1000, 60), Account("flood"), Account("other")
    waiting = [asyncio.create_task(queue.take(500, flood)) for _ in range(6)]
    await asyncio.sleep(0)
    assert queue.try_take(50, other) and not queue.try_take(50, flood)
    large = asyncio.create_task(queue.take(400, other))
    await asyncio.sleep(0)
    queue.release(500, flood)
    await large
    assert sum(task.done() for task in waiting) == 2
    for task in waiting:
        task.cancel()

"""`transact`, `snapshot`, `add`, `touch` and `synced`, through both clients."""

import asyncio
import json
import time
from random import Random

import pytest

from kvstore import AsyncClient, BadRequest, Client, ConditionFailed, Conflict, Error, SnapshotGone
from kvstore.client import transactions
from tests.client.proxy import forward, lose_answer, refuse


@pytest.fixture
def plain(shared_cluster):
    with Client(shared_cluster.urls, discover=False) as db:
        yield db


def test_add_and_touch(db, p):
    assert [db.add(p), db.add(p, -5), db.add(p, 4, max=0, ttl=100)] == [1, -4, 0]
    with pytest.raises(ConditionFailed, match="out of bounds"):
        db.add(p, -1, min=0)
    with pytest.raises(BadRequest):
        db.add(p, 1.0)
    before = db.get(p)
    assert db.touch(p, ttl=1000, if_version=before.version) == before.version
    assert db.get(p).expires_at > before.expires_at + 800
    with pytest.raises(ConditionFailed):
        db.touch(p + b"absent", 1)


@pytest.mark.parametrize("ttl", [None, 10])
def test_update_does_not_undo_a_touch(db, plain, p, ttl):
    db.put(p, "1", ttl=ttl)
    db.update(p, lambda old: str(plain.touch(p, 1000)))
    assert db.get(p).expires_at > time.time() + 900


@pytest.mark.parametrize("read", ["get", "absent", "range", "keys", "count"])
@pytest.mark.parametrize("ends", ["writes", "returns", "raises"])
def test_the_function_runs_again_if_what_it_read_has_changed(plain, p, read, ends):
    plain.put(p + b"a", "1")
    runs = []

    def function(tx):
        tx.get(p[:-1])
        if read in ("get", "absent"):
            tx.get(p + (b"a" if read == "get" else b"b"))
        else:
            tx.count(prefix=p) if read == "count" else list(getattr(tx, read)(prefix=p))
        if not runs:
            plain.put(p + (b"a" if read == "get" else b"b"), "2")
        runs.append(tx)
        if ends == "raises":
            raise LookupError(len(runs))
        if ends == "writes":
            tx.put(p[:-1] + b"~", str(len(runs)))
        return len(runs)

    if ends == "raises":
        with pytest.raises(LookupError, match="2"):
            plain.transact(function)
    else:
        assert plain.transact(function) == 2
    assert (plain.get(p[:-1] + b"~") is None) == (ends != "writes")
    with pytest.raises(Error, match="has ended"):
        runs[0].put(p, "late")


@pytest.mark.parametrize("seed", range(4))
def test_a_transaction_reads_its_own_writes_as_a_model_does(plain, p, seed, monkeypatch):
    monkeypatch.setattr(transactions, "PAGE_ITEMS", 2)
    monkeypatch.setattr(transactions, "_KEYS_ONLY_PAGE_ITEMS", 3)
    random, keys = Random(seed), [p + b"%02d" % number for number in range(12)]
    model = dict.fromkeys(random.sample(keys, 6), 1)
    plain.put_many(dict.fromkeys(model, "1"))

    def function(tx):
        for step in range(20):
            key, kind = random.choice(keys), random.choice(["put", "delete", "add"])
            getattr(tx, kind)(key, *{"put": [str(step)], "delete": [], "add": [3]}[kind])
            model[key] = {"put": step, "delete": None, "add": (model.get(key) or 0) + 3}[kind]
            start, end = sorted(random.sample(keys, 2))
            options = {"reverse": random.random() < 0.5, "limit": random.choice([None, 1, 4])}
            within = sorted(
                (k for k in model if start <= k < end and model[k] is not None), reverse=options["reverse"]
            )
            wanted = [(k, model[k]) for k in within[: options["limit"]]]
            assert [(item.key, int(item.value)) for item in tx.range(start, end, **options)] == wanted
            assert list(tx.keys(start, end, **options)) == [k for k, _ in wanted]
            assert tx.count(start, end, prefix=p) == len(within)
            assert [item and int(item.value) for item in tx.get_many([key, start])] == [
                model[key],
                model.get(start),
            ]

    plain.transact(function)
    assert {item.key: int(item.value) for item in plain.range(prefix=p)} == {
        k: v for k, v in model.items() if v is not None
    }


def test_an_add_out_of_bounds_is_an_error_and_endless_change_a_conflict(plain, shared_cluster, p):
    with pytest.raises(ConditionFailed, match="out of bounds"):
        plain.transact(lambda tx: (tx.get(p + b"a"), tx.put(p + b"b", ""), tx.add(p, -1, min=0)))
    with Client(shared_cluster.urls, timeout=1, discover=False) as hasty, pytest.raises(Conflict):
        hasty.transact(lambda tx: (tx.get(p + b"a"), plain.put(p + b"a", ""), tx.put(p + b"b", "")))
    assert plain.get(p + b"b") is None

    async def coroutine(tx):
        tx.put(p, "")

    with pytest.raises(TypeError):
        plain.transact(coroutine)


async def test_async_transfers_keep_the_total_for_every_audit(shared_cluster, p):
    accounts, random = [p + b"%d" % number for number in range(4)], Random(0)

    async def pay(tx):
        payer, payee = random.sample(accounts, 2)
        await tx.put(payer, str(int((await tx.get(payer)).value) - 1))
        tx.add(payee, 1)

    async def audit(tx):
        assert await tx.count(prefix=p) == len([key async for key in tx.keys(prefix=p)]) == 4
        return sum([int(item.value) async for item in tx.range(prefix=p)])

    async with AsyncClient(shared_cluster.urls, discover=False, timeout=60) as db:
        await db.put_many(dict.fromkeys(accounts, "5"))
        paying = asyncio.gather(*[db.transact(pay) for _ in range(30)])
        async with db.snapshot(prefix=p) as then:
            items = [await then.get(accounts[0])]
            assert await db.transact(audit) == 20
            await paying
            items += await then.get_many(accounts[1:])
            assert items == [item async for item in then.range()] and await then.count() == 4
        assert sum(int(item.value) for item in items) == await db.transact(audit) == 20


def test_a_snapshot_is_renewed_while_open_and_gone_once_closed(plain, shared_cluster, p):
    plain.put_many({p + b"a": "1", p + b"b/c": "2"})
    with plain.snapshot(prefix=p, ttl=3) as then:
        plain.delete_range(prefix=p)
        time.sleep(3.5)
        assert [item.value for item in then.range(reverse=True)] == [b"2", b"1"]
        assert list(then.keys(prefix=p, delimiter="/")) == [p + b"a", p + b"b/"]
        assert (then.count(), then.get(p + b"a").value, then.get_many([p + b"x"])) == (2, b"1", [None])
        with pytest.raises(BadRequest, match="outside the snapshot"):
            then.get("elsewhere")
        name = then.id
    assert shared_cluster.nodes[1].request("GET", f"/v1/count?snapshot={name}").status == 410
    with pytest.raises(SnapshotGone):
        then.count()


@pytest.mark.parametrize("count", [0, 1, 3])
def test_synced_is_true_from_the_last_initial_item_on(db, p, count):
    db.put_many((p + b"%d" % number, "") for number in range(count))
    with db.watch(prefix=p, initial=True) as events:
        flags = [events.synced] + [next(events) and events.synced for _ in range(count)]
        assert flags == [False] * count + [True]
        db.put(p + b"later", "")
        assert next(events).key == p + b"later" and events.synced


def test_an_error_names_the_key_and_not_a_place_in_the_request(plain, p):
    def overdraw(tx):
        tx.put(p + b"a", "1")
        tx.add(p + b"b", -1, min=0)

    with pytest.raises(ConditionFailed, match=f"^key b'{p.decode()}b': the value is 0"):
        plain.transact(overdraw)


@pytest.mark.parametrize(
    ("read", "runs"),
    [
        (lambda tx, p: tx.get_many([p, p + b"absent"]), 2),
        (lambda tx, p: list(tx.range(prefix=p)), 2),
        (lambda tx, p: list(tx.keys(prefix=p)), 1),
        (lambda tx, p: tx.count(prefix=p), 1),
    ],
    ids=["get_many", "range", "keys", "count"],
)
def test_a_touch_runs_the_function_again_if_it_could_see_the_deadline(plain, p, read, runs):
    plain.put(p, "1", ttl=100)
    seen = []

    def function(tx):
        seen.append(read(tx, p))
        if len(seen) == 1:
            plain.touch(p, 1000)
        tx.delete(p)

    plain.transact(function)
    assert len(seen) == runs and plain.get(p) is None


def as_release_0_2_0(exchange):
    """It knows no condition on a deadline, and allows no bytes for one."""
    field = next(
        (name for name in ("if_expires_at", "with_deadlines") if name.encode() in exchange.body), None
    )
    if len(exchange.body) > 8 << 20:
        refuse(413, "too_large")(exchange)
    elif field:
        message = f"the body is not as expected: Object contains unknown field `{field}` - at `$.ops[0]`"
        exchange.answer(400, json.dumps({"error": {"code": "bad_request", "message": message}}).encode())
    else:
        forward(exchange)


@pytest.mark.parametrize("read", [lambda tx, p: tx.get(p), lambda tx, p: next(tx.range(prefix=p))])
@pytest.mark.parametrize("first_answer_lost", [False, True])
def test_transact_works_through_an_older_node(plain, proxy, p, read, first_answer_lost):
    plain.put(p, "1", ttl=100)
    proxy.otherwise = as_release_0_2_0

    def function(tx):
        tx.put(p, read(tx, p).value + b"1")
        proxy.script += [lose_answer] * first_answer_lost

    with Client(proxy.url, discover=False) as db:
        db.transact(function)
    assert plain.get(p).value == b"11"


def test_a_transaction_that_just_fits_an_older_node_still_does(plain, proxy, p):
    plain.put_many({p + b"%03d" % n: "1" for n in range(100)}, ttl=100)
    proxy.otherwise = as_release_0_2_0

    def write(size):
        def function(tx):
            tx.get_many([p + b"%03d" % n for n in range(100)])
            for n in range(9):
                tx.put(p + b"large%d" % n, "v" * size)

        db.transact(function)
        return len(proxy.seen[-1].body)

    with Client(proxy.url, discover=False) as db:
        assert (8 << 20) - 9 < write(((8 << 20) - write(0)) // 9) <= 8 << 20
    assert len(proxy.seen[-2].body) > 8 << 20 and plain.delete_range(prefix=p) == 109

"""Calls that are made at the same time travel as one batch, and each keeps its own fate."""

import asyncio
import json
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from kvstore import (
    AsyncClient,
    BadRequest,
    Client,
    ConditionFailed,
    Error,
    OutcomeUnknown,
    StorageFull,
    Unavailable,
)
from kvstore.client import blocking_gathering, together
from kvstore.client.calls import Put
from kvstore.client.steps import NoAnswer, Reply
from kvstore_sim.workloads.sdk import SimulatedClient
from tests.client.proxy import fail_keys, forward, lose_answer, refuse, stall
from tests.story import story
from tests.transactions.stories import background, three_slices


def paths(proxy):
    return [each.path.partition("?")[0].partition("/v1/")[2].partition("/")[0] for each in proxy.seen]


@pytest.fixture(params=["tasks", "threads"])
def at_once(request, proxy, monkeypatch):
    """Makes some calls at the same time, and gives each one's result or error."""

    async def by_tasks(*calls, **options):
        async with AsyncClient(proxy.url, discover=False, **options) as db:
            return await asyncio.gather(*[call(db) for call in calls], return_exceptions=True)

    def by_threads(*calls, **options):
        # Every thread counts as a caller before any goes on, and the first waits for them all.
        share, arrived = blocking_gathering.BlockingGathering._share, threading.Barrier(len(calls))
        monkeypatch.setattr(blocking_gathering, "_CROWD", 1)
        monkeypatch.setattr(blocking_gathering, "_GATHER_S", 30)
        monkeypatch.setattr(
            blocking_gathering.BlockingGathering,
            "_share",
            lambda *given: (arrived.wait(30), share(*given))[1],
        )
        with Client(proxy.url, discover=False, **options) as db, ThreadPoolExecutor(len(calls)) as pool:
            results = [
                each.exception() or each.result() for each in [pool.submit(call, db) for call in calls]
            ]
        monkeypatch.undo()
        return results

    if request.param == "threads":
        return by_threads
    return lambda *calls, **options: asyncio.run(by_tasks(*calls, **options))


def test_calls_share_a_request_and_get_what_each_would_get_alone(at_once, proxy, shared_cluster, p):
    with Client(shared_cluster.urls) as plain:
        old = plain.put(p + b"old", "1")
        plain.put_many({p + b"gone": "", p + b"touched": ""})
        made, failed, deleted, total, touched = at_once(
            lambda db: db.put(p + b"\xff", b"\xfe", ttl=500, if_version=0),
            lambda db: db.put(p + b"old", "2", if_version=0),
            lambda db: db.delete(p + b"gone"),
            lambda db: db.add(p + b"sum", 7),
            lambda db: db.touch(p + b"touched", 500),
        )
        assert isinstance(failed, ConditionFailed) and (failed.version, deleted, total) == (old, True, 7)
        keys = [p + name for name in (b"\xff", b"old", b"gone", b"touched", b"old")]
        items = at_once(*[lambda db, key=key: db.get(key) for key in keys])
        assert items == [plain.get(key) for key in keys] and items[0].expires_at
        assert (items[0].version, items[0].value, items[2], items[3].version) == (
            made,
            b"\xfe",
            None,
            touched,
        )
    assert paths(proxy) == ["batch", "batch"]


def test_a_lone_call_is_a_plain_request(make_client, proxy, p):
    db = make_client(proxy.url, discover=False)
    assert db.put(p, "1") == db.get(p).version
    assert paths(proxy) == ["kv", "kv"]


def test_writes_whose_shared_answer_is_lost_each_apply_once(at_once, proxy, shared_cluster, p):
    proxy.script += [lose_answer]
    with Client(shared_cluster.urls) as plain:
        plain.put(p + b"gone", "")
        version, deleted, total = at_once(
            lambda db: db.put(p + b"new", "1", if_version=0),
            lambda db: db.delete(p + b"gone"),
            lambda db: db.add(p + b"sum", 1),
        )
        assert (version, deleted, total) == (plain.get(p + b"new").version, True, 1)
    assert len(proxy.seen) == 4


def test_writes_of_one_key_never_share_an_idempotency_key(at_once, proxy, p):
    proxy.script += [lose_answer] * 3
    adds = [lambda db, key=key: db.add(p + key) for key in (b"a", b"a", b"b", b"b")]
    assert sorted(at_once(*adds)) == [1, 1, 2, 2]


async def test_closing_the_client_leaves_the_writes_that_were_sent_in_doubt(proxy, p):
    proxy.otherwise = stall
    db = AsyncClient(proxy.url, discover=False)
    calls = asyncio.gather(*[db.put(p + key, "") for key in (b"a", b"b", b"a")], return_exceptions=True)
    while len(proxy.seen) < 2:
        await asyncio.sleep(0.01)
    await db.close()
    assert [type(each) for each in await calls] == [OutcomeUnknown] * 3
    unsent = await asyncio.gather(db.put(p, ""), db.put(p + b"a", ""), return_exceptions=True)
    assert [type(each) for each in unsent] == [Error] * 2


def test_a_version_that_json_cannot_hold_is_refused_before_it_joins_a_batch(db, p):
    with pytest.raises(BadRequest, match="if_version"):
        db.put(p, "", if_version=2**64)


def test_one_calls_bad_argument_fails_no_other(at_once, p):
    refused, version = at_once(
        lambda db: db.put(p + b"a", "1", ttl=1, keep_ttl=True), lambda db: db.put(p + b"b", "1")
    )
    assert isinstance(refused, BadRequest) and "ops[" not in str(refused) and isinstance(version, int)


@pytest.mark.parametrize(
    ("status", "code", "error"),
    [
        (503, "unavailable", Unavailable),
        (504, "outcome_unknown", OutcomeUnknown),
        (507, "storage_full", StorageFull),
    ],
)
def test_each_call_has_its_own_error_and_its_own_doubt(at_once, proxy, p, status, code, error):
    proxy.script += [fail_keys([p + b"bad"], status, code)]
    proxy.otherwise = refuse(507, "storage_full") if status == 507 else refuse(503, "unavailable")
    bad, good = at_once(lambda db: db.put(p + b"bad", ""), lambda db: db.put(p + b"good", ""), timeout=1.5)
    assert type(bad) is error and isinstance(good, int)


def test_an_answer_that_is_not_a_batchs_leaves_the_writes_in_doubt(at_once, proxy, p):
    proxy.script += [lambda exchange: exchange.answer(200, b'{"results": [{"status": 200}]}')]
    proxy.otherwise = refuse(403, "forbidden")
    results = at_once(lambda db: db.put(p + b"a", ""), lambda db: db.put(p + b"b", ""))
    assert [type(each) for each in results] == [OutcomeUnknown] * 2


async def test_a_cancelled_call_is_not_sent_or_not_repeated_and_the_others_go_on(proxy, p):
    arrived, cancelled = threading.Event(), threading.Event()
    proxy.script += [
        lambda exchange: (arrived.set(), cancelled.wait(30), refuse(429, "overloaded")(exchange))
    ]
    async with AsyncClient(proxy.url, discover=False) as db:
        early, late, kept = (asyncio.create_task(db.put(p + key, "")) for key in (b"early", b"late", b"kept"))
        await asyncio.sleep(0)
        early.cancel()
        await asyncio.to_thread(arrived.wait, 30)
        late.cancel()
        cancelled.set()
        await kept
        assert [each["key"][len(p) :] for each in json.loads(proxy.seen[0].body)["ops"]] == ["late", "kept"]
        assert [key async for key in db.keys(prefix=p)] == [p + b"kept"]


@pytest.mark.parametrize("turns", range(1, 8))
async def test_closing_the_client_leaves_no_call_waiting(proxy, p, turns):
    proxy.otherwise = stall
    db = AsyncClient(proxy.url, discover=False)
    calls = asyncio.gather(db.get(p + b"a"), db.get(p + b"b"), return_exceptions=True)
    for _ in range(turns):
        await asyncio.sleep(0)
    await db.close()
    assert [isinstance(each, Error) for each in await asyncio.wait_for(calls, 30)] == [True, True]


def test_the_others_go_on_if_the_thread_that_sends_their_batch_is_interrupted(proxy, p, monkeypatch):
    def interrupted(attempts, *arguments):
        monkeypatch.setattr(together.Attempts, "attempt", send)
        yield from send(attempts, *arguments)
        raise KeyboardInterrupt

    send = together.Attempts.attempt
    monkeypatch.setattr(together.Attempts, "attempt", interrupted)
    monkeypatch.setattr(blocking_gathering, "_CROWD", 1)
    monkeypatch.setattr(blocking_gathering, "_GATHER_S", 30)
    proxy.otherwise = forward
    with Client(proxy.url, discover=False) as db, ThreadPoolExecutor(2) as pool:
        adds = [pool.submit(db.add, p + key) for key in (b"a", b"b")]
        assert {type(each.exception()) if each.exception() else each.result() for each in adds} == {
            KeyboardInterrupt,
            1,
        }


def test_a_burst_is_cut_into_batches_that_a_proxy_takes_and_that_write_no_key_twice():
    puts = [Put(b"%d" % (n % 400), bytes(n % 7 // 6 * 16_000), None, None) for n in range(1000)]
    batches = [[puts[place] for place in places] for places in together.cut(puts)]
    assert (
        sorted(id(put) for batch in batches for put in batch) == sorted(map(id, puts)) and len(batches) < 100
    )
    for batch in batches:
        assert len({put.key for put in batch}) == len(batch)
        assert len(json.dumps([put.operation() for put in batch])) < 1_000_000


def test_a_slice_that_is_down_holds_up_the_calls_for_another_only_once():
    @story(replicas=1)
    async def _(ring):
        await three_slices(ring)
        sdk = SimulatedClient(ring, ring.random, discover=False)
        ring.crash(ring.leader(b"z"))
        waits_s = []
        for _ in range(2):
            failing = asyncio.create_task(sdk.put(b"z", ""))
            waits_s.append((await asyncio.create_task(ring.timed(sdk.put(b"a", ""))))[1])
        assert waits_s[0] > 1 > waits_s[1]
        with pytest.raises(Unavailable):
            await failing


def test_calls_that_go_on_alone_after_a_lost_batch_are_known_for_repeats():
    @story()
    async def _(ring):
        await ring.grow(3)
        sdk = SimulatedClient(ring, ring.random)
        send = sdk._send

        async def lose_the_first(request):
            sdk._send = send
            await send(request)
            raise NoAnswer("the connection broke")

        sdk._send = lose_the_first
        assert await asyncio.gather(sdk.add(b"a", 1), sdk.add(b"b", 1)) == [1, 1], "a call was applied twice"


def test_batches_for_a_slice_that_is_down_do_not_starve_the_calls_for_another():
    """Only 102 calls are under way, of the 128 that the client runs at a time."""

    @story(replicas=1)
    async def _(ring):
        await three_slices(ring)
        sdk = SimulatedClient(ring, ring.random)
        for key in (b"a", b"k", b"z"):
            await sdk.put(key, "")
        ring.crash(ring.leader(b"z"), silently=True)
        for number in range(50):
            for stem in (b"y", b"z"):
                background(sdk.put(b"%b%d" % (stem, number), ""))
            await asyncio.sleep(0.01)
        _, took_s = await ring.timed(asyncio.gather(sdk.put(b"a", ""), sdk.put(b"b", "")))
        assert took_s < 10


@pytest.mark.slow
async def test_a_burst_whose_batches_are_refused_once_goes_through(shared_cluster, p):
    """Each batch gets one 429 with `Retry-After: 1`, as a node sends it. All that follows is served."""
    async with AsyncClient(shared_cluster.urls, discover=False, timeout=4) as db:
        send, refused = db._driver._send, []

        async def refuse_batches(request):
            if "batch" not in request.target:
                return await send(request)
            refused.append(request)
            headers = {"retry-after": "1", "kvstore-cluster": db.cluster_id}
            return Reply(429, headers, b'{"error": {"code": "overloaded", "message": "busy"}}')

        await db.put(p, "")
        db._driver._send = refuse_batches
        puts = [db.put(b"%b%d" % (p, number), "") for number in range(1024)]
        results = await asyncio.gather(*puts, return_exceptions=True)
    failed = [each for each in results if isinstance(each, Exception)]
    assert refused and not failed, f"{len(failed)} gave up without a second try: {failed[:1]}"


def test_a_signal_handler_may_call_while_its_thread_gathers_calls(proxy, p, monkeypatch):
    def give_up(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(blocking_gathering, "_CROWD", 1)
    monkeypatch.setattr(blocking_gathering, "_GATHER_S", 0.5)
    main, written = threading.get_ident(), []
    timers = [
        threading.Timer(after_s, signal.pthread_kill, (main, number))
        for after_s, number in ((0.1, signal.SIGUSR1), (5, signal.SIGUSR2))
    ]
    with Client(proxy.url, discover=False, timeout=2) as db, suppress(KeyboardInterrupt):
        before = (
            signal.signal(signal.SIGUSR1, lambda *_: written.append(db.put(p + b"stopping", ""))),
            signal.signal(signal.SIGUSR2, give_up),
        )
        try:
            for timer in timers:
                timer.start()
            db.put(p + b"work", "")
        finally:
            for timer in timers:
                timer.cancel()
            signal.signal(signal.SIGUSR1, before[0])
            signal.signal(signal.SIGUSR2, before[1])
    assert written, "the handler's call waits for its own thread, past its timeout"

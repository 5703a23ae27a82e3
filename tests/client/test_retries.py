"""What each client makes of lost answers, refusals and broken streams."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import pytest

from kvstore import Error, Forbidden, HistoryLost, OutcomeUnknown, StorageFull, Unavailable
from kvstore.client import batches, calls, events, pages, session
from kvstore.client.backoff import backoff
from kvstore.client.sources import Sources
from tests.client.proxy import (
    cut_answer,
    cut_stream,
    fail_keys,
    failure,
    forward,
    hang_up,
    lose_answer,
    refuse,
    stall,
)

BUSY = refuse(503, "unavailable")


@pytest.fixture
def via(make_client, proxy):
    return make_client(proxy.url, discover=False)


@pytest.fixture
def hasty(make_client, proxy):
    return make_client(proxy.url, discover=False, timeout=1.5)


@pytest.fixture
def nowhere():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{unused.getsockname()[1]}"


def test_pauses_are_a_random_share_of_a_bound_that_doubles_up_to_a_limit():
    fractions = iter([0.5, 0.5, 0.25, 0.5, 0.5, 0.0])
    pauses = backoff(1, 6, Sources(fraction=lambda: next(fractions)))
    assert list(islice(pauses, 6)) == [0.5, 1, 1, 3, 3, 0]


def test_a_write_whose_answer_is_lost_applies_once(via, proxy, p):
    proxy.script += [lose_answer, BUSY, cut_answer, refuse(504, "outcome_unknown")]
    version = via.put(p, "1", if_version=0)
    assert len({each.headers["Idempotency-Key"] for each in proxy.seen}) == 1
    assert via.get(p).version == version
    proxy.script += [forward, lose_answer]
    assert via.update(p, lambda old: old + b"+") == via.get(p).value == b"1+"
    proxy.script += [lose_answer]
    assert via.delete(p) is True


def test_a_dead_or_silent_node_is_passed_over(make_client, nowhere, proxy, shared_cluster, p, monkeypatch):
    monkeypatch.setattr(session, "FIRST_ATTEMPT_S", 0.3)
    monkeypatch.setattr("kvstore.client.cluster_map.AVOID_FAILED_S", 1000)
    proxy.otherwise = stall
    db = make_client([nowhere, proxy.url, shared_cluster.urls[0]], discover=False)
    db.put(p, "1")
    monkeypatch.setattr(session, "FIRST_ATTEMPT_S", 10)
    assert db.get(p).value == b"1"
    assert "GET" not in [each.command for each in proxy.seen]


def test_a_write_that_reached_nobody_is_surely_not_applied(make_client, nowhere):
    db = make_client(nowhere)
    db._session.first_contact_s = 0.1
    with pytest.raises(Unavailable, match=f"{nowhere}: cannot connect .Connection refused"):
        db.put("a", "1")


def test_a_write_that_is_only_refused_is_surely_not_applied(via, proxy):
    proxy.script += [BUSY, refuse(507, "storage_full")]
    with pytest.raises(StorageFull):
        via.put("a", "1")
    proxy.script += [BUSY, refuse(429, "overloaded", [("Retry-After", "60")])]
    with pytest.raises(Unavailable, match="planted overloaded"):
        via.put("a", "1")


@pytest.mark.parametrize(
    "doubt", [hang_up, refuse(504, "outcome_unknown"), lambda e: e.answer(502, b"<html>")]
)
def test_a_refusal_does_not_clear_an_earlier_doubt(via, proxy, doubt):
    proxy.script += [doubt, BUSY, refuse(507, "storage_full")]
    with pytest.raises(OutcomeUnknown, match="planted storage_full"):
        via.put("a", "1")


@pytest.mark.parametrize("sign", [("Server", "a proxy"), ("Via", "1.1 a-proxy")])
def test_a_proxy_may_have_sent_a_refused_write_elsewhere_first(via, proxy, sign):
    results = json.dumps({"results": [failure(507, "storage_full")]}).encode()
    proxy.script += [refuse(503, "unavailable", [sign]), refuse(507, "storage_full")]
    with pytest.raises(OutcomeUnknown):
        via.put("a", "1")
    proxy.script += [lambda exchange: exchange.answer(200, results, [sign])]
    with pytest.raises(OutcomeUnknown):
        via.put_many({"a": "1"})
    proxy.script += [refuse(403, "forbidden", [sign])]
    with pytest.raises(Forbidden):
        via.put("a", "1")


def test_a_request_that_is_garbled_on_the_way_does_not_clear_an_earlier_doubt(via, proxy):
    proxy.script += [hang_up, refuse(400, "bad_request")]
    with pytest.raises(OutcomeUnknown):
        via.put("a", "1")


def test_a_node_that_dies_on_taking_a_write_leaves_doubt(hasty, proxy):
    """aiohttp would send the PUT again by itself, and report only that it could not connect."""
    proxy.script += [lambda exchange: (proxy.close(), hang_up(exchange))]
    with pytest.raises(OutcomeUnknown):
        hasty.put("a", "1")


def test_a_read_is_never_in_doubt(via, proxy):
    for read in (lambda: via.get("a"), lambda: via.get_many(["a"])):
        proxy.script += [hang_up, refuse(429, "overloaded", [("Retry-After", "60")])]
        with pytest.raises(Unavailable):
            read()


def test_only_a_node_can_say_that_a_key_is_absent(via, proxy):
    for status in (404, 200):
        proxy.script += [lambda exchange, status=status: exchange.answer(status, b"<html>")]
        with pytest.raises(Error, match="kvstore node"):
            via.get("a")
    proxy.script += [lambda exchange: exchange.answer(200, b"{}")]
    with pytest.raises(Error, match="kvstore node"):
        via.count()


def test_an_answer_that_ends_within_its_headers_is_not_an_empty_value(via, db, proxy, p):
    db.put(p, "whole")
    proxy.script += [lambda each: (each.wfile.write(b'HTTP/1.1 200 OK\r\nETag: "1"\r\n'), hang_up(each))]
    assert via.get(p).value == b"whole"


def test_a_range_delete_is_not_sent_again_in_doubt(via, proxy, p):
    proxy.script += [forward, BUSY, lose_answer]
    with pytest.raises(OutcomeUnknown):
        via.delete_range(prefix=p)
    assert [each.command for each in proxy.seen] == ["GET", "DELETE", "DELETE"]


def test_a_range_delete_goes_in_steps_and_says_how_far_it_came(via, db, proxy, p, monkeypatch):
    monkeypatch.setattr(calls, "DELETE_STEP_KEYS", 3)
    keys = [p + b"%02d" % n for n in range(12)]
    db.put_many(dict.fromkeys(keys, "1"))
    proxy.script += [forward, forward, refuse(403, "forbidden")]
    with pytest.raises(OutcomeUnknown, match="first 3 keys"):
        via.delete_range(keys[1], keys[11])
    assert via.delete_range(keys[1], keys[11], prefix=p) == 7
    assert list(db.keys(prefix=p)) == [keys[0], keys[11]]


def test_a_batch_sends_only_its_failures_again(via, proxy, p):
    a, b, c = keys = [p + b"a", p + b"b", p + b"c"]
    proxy.script += [
        fail_keys([b, c], 504, "outcome_unknown", applied=True),
        fail_keys([c], 503, "unavailable"),
    ]
    via.put_many(dict.fromkeys(keys, "1"))
    sent = [[operation["key"].encode() for operation in json.loads(each.body)["ops"]] for each in proxy.seen]
    assert sent == [[a, b, c], [b, c], [c]]
    assert len({each.headers["Idempotency-Key"] for each in proxy.seen}) == 1
    proxy.script += [fail_keys([a], 413, "too_large"), fail_keys([a], 503, "unavailable")]
    assert [item.key for item in via.get_many(keys)] == keys


def test_a_batch_is_in_doubt_only_while_one_of_its_writes_is(via, proxy, p):
    a, b = p + b"a", p + b"b"

    def mixed(exchange):
        results = [failure(504, "outcome_unknown"), failure(503, "unavailable")]
        exchange.answer(200, json.dumps({"results": results}).encode())

    for first, full, expected in [
        (mixed, b, StorageFull),
        (mixed, a, OutcomeUnknown),
        (hang_up, b, OutcomeUnknown),
    ]:
        proxy.script += [first, fail_keys([full], 507, "storage_full")]
        with pytest.raises(expected):
            via.put_many({a: "1", b: "1"})


def test_put_many_stops_at_an_error_and_says_how_far_it_came(via, proxy, p, monkeypatch):
    monkeypatch.setattr(batches, "ROUND_KEYS", 10)
    full = refuse(507, "storage_full")
    proxy.otherwise = lambda exchange: (full if b"/000000020" in exchange.body else forward)(exchange)
    endless = ((p + b"%09d" % n, "") for n in range(10**9))
    with pytest.raises(StorageFull) as caught:
        via.put_many(endless)
    assert caught.value.written == via.count(end=p + b"%09d" % 30, prefix=p) == 20
    assert next(endless)[0] < p + b"%09d" % 70


def test_a_round_that_is_retried_does_not_overwrite_a_later_one(via, proxy, p, monkeypatch):
    monkeypatch.setattr(batches, "ROUND_KEYS", 2)
    refusals = [BUSY] * 3
    proxy.otherwise = lambda each: (refusals.pop() if refusals and b"early" in each.body else forward)(each)
    via.put_many([(p, "early"), (p + b"a", ""), (p + b"b", ""), (p + b"c", ""), (p, "late")])
    assert via.get(p).value == b"late"


def test_a_scan_has_no_gap_or_repeat_across_broken_pages(via, proxy, p, monkeypatch):
    monkeypatch.setattr(pages, "PAGE_ITEMS", 3)
    keys = [p + b"%d" % n for n in range(10)]
    via.put_many(dict.fromkeys(keys, "1"))
    proxy.script += [forward, cut_answer, BUSY, forward, lose_answer]
    assert [item.key for item in via.range(prefix=p)] == keys


def test_a_watch_has_no_gap_or_repeat_across_broken_streams(via, db, proxy, p):
    db.put_many((p + b"%02d" % n, "old") for n in range(20))
    proxy.script += [cut_stream(10), cut_stream(900), BUSY, cut_stream(3000), cut_stream(700)]
    with via.watch(prefix=p, initial=True) as watch:
        assert [event.key for event in islice(watch, 20)] == [p + b"%02d" % n for n in range(20)]
        versions = [db.put(p, str(n)) for n in range(30)]
        assert [event.version for event in islice(watch, 30)] == versions
    assert not proxy.script


def streaming(*texts):
    def act(exchange):
        exchange.begin_stream()
        for text in texts:
            exchange.chunk(text.encode())
        stall(exchange)

    return act


READY = "event: ready\ndata: {}\nid: c0\n\n"
PUT = 'event: put\r\ndata: {"key": "a", "value": "1", "version": 1}\r\nid: c1\r\n\r\n'


def error_event(code):
    return f"event: error\ndata: {json.dumps(failure(0, code))}\n\n"


def test_a_watch_resumes_after_silence_or_a_cut_off_but_not_past_lost_history(via, proxy, monkeypatch):
    monkeypatch.setattr(events, "SILENCE_S", 0.3)
    proxy.script += [streaming(READY), streaming(READY, error_event("overloaded"))]
    proxy.otherwise = streaming(READY + PUT + error_event("history_lost"))
    with via.watch(initial=True) as watch:
        assert next(watch).cursor == "c1"
        with pytest.raises(HistoryLost):
            next(watch)
    assert [proxy.seen[0].path, proxy.seen[-1].path] == ["/v1/watch?initial=true", "/v1/watch?cursor=c0"]


def test_a_watch_keeps_its_place_through_an_outage(via, proxy):
    proxy.script += [
        streaming(READY, error_event("unavailable")),
        refuse(429, "overloaded", [("Retry-After", "60")]),
    ]
    proxy.otherwise = streaming(READY, PUT)
    with via.watch() as watch:
        with pytest.raises(Unavailable):
            next(watch)
        assert next(watch).key == b"a"
    assert proxy.seen[-1].path == "/v1/watch?cursor=c0"


def test_a_watch_that_has_resumed_may_resume_again_on_another_thread(via, proxy):
    proxy.script += [streaming(error_event("unavailable")), streaming(READY, error_event("unavailable"))]
    proxy.otherwise = streaming(READY, PUT)
    with via.watch() as watch, ThreadPoolExecutor(1) as other:
        assert other.submit(next, watch).result().key == b"a"


def test_events_are_the_same_wherever_the_bytes_are_split():
    data = (READY + ": keep-alive\nid: c0\n\n" + PUT.replace("id: c1\r\n", "") + PUT).encode()
    for size in range(1, len(data)):
        decoder = events.Decoder(None)
        decoded = [event for at in range(0, len(data), size) for event in decoder.feed(data[at : at + size])]
        assert [(event.key, event.cursor) for event in decoded] == [(b"a", "c0"), (b"a", "c1")]

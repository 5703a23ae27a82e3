"""Each method, through both clients, against real nodes."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import pytest

from kvstore import BadRequest, ConditionFailed, Error, Item, TooLarge
from kvstore.client import batches, pages


def test_put_get_delete(db, p):
    assert db.get(p + b"a") is None
    first = db.put(p.decode() + "a", "zürich")
    assert db.get(p + b"a") == Item(p + b"a", "zürich".encode(), first, None)
    second = db.put(p + b"a", b"")
    assert second > first
    assert db.get(p + b"a") == Item(p + b"a", b"", second, None)
    assert db.get(p + b"never", stale=True) is None
    assert [db.delete(p + b"a"), db.delete(p + b"a"), db.get(p + b"a")] == [True, False, None]


def test_odd_keys_are_keys_of_their_own(db, p):
    odd = [b"a//b", b"a/", b"../a", b"a+b", b"a b", b"\xff", b"%FF", b"\n", b"\0", b"?#&=", b"\xff" * 1000]
    keys = sorted(p + key for key in odd)
    for key in [*keys, b"..", b"."]:
        db.put(key, key[::-1])
        assert db.get(key).value == key[::-1]
        assert list(db.keys(key, key + b"\0")) == [key]
    assert [(item.key, item.value) for item in db.range(prefix=p)] == [(key, key[::-1]) for key in keys]
    assert db.count(prefix=p + b"\xff") == 2


def test_conditions(db, p):
    version = db.put(p, "1", if_version=0)
    for wrong in (0, version + 1):
        with pytest.raises(ConditionFailed):
            db.put(p, "2", if_version=wrong)
        with pytest.raises(ConditionFailed):
            db.delete(p, if_version=wrong)
    assert db.get(p).value == b"1"
    assert db.delete(p, if_version=db.put(p, "3", if_version=version))


def test_expiry_is_set_kept_and_cleared(db, p):
    before = time.time()
    db.put(p, "1", ttl=1000)
    expires_at = db.get(p).expires_at
    assert before + 999 < expires_at < time.time() + 1001
    assert db.update(p, lambda old: old + b"2") == b"12"
    assert db.put_many([Item(p + b"copy", b"", 0, expires_at)]) == 1
    assert [item.expires_at for item in db.range(prefix=p)] == [expires_at] * 2
    db.update(p, lambda old: old, ttl=5000)
    db.put_many([Item(p + b"copy", b"", 0, expires_at)], ttl=5000)
    assert all(item.expires_at > before + 4999 for item in db.get_many([p, p + b"copy"]))
    db.put(p, "3")
    assert db.get(p).expires_at is None


def test_bad_arguments_are_refused_unsent(make_client, proxy):
    db = make_client(proxy.url)
    for kind, words, call in [
        (BadRequest, "empty", lambda: db.get("")),
        (TooLarge, "1,025", lambda: db.put("k" * 1025, "")),
        (TooLarge, "4 MiB", lambda: db.put("k", bytes((4 << 20) + 1))),
        (BadRequest, "surrogate", lambda: db.put("\ud800", "")),
        (TypeError, "int", lambda: db.put("k", 5)),
        (BadRequest, "ttl", lambda: db.put("k", "", ttl=0)),
        (BadRequest, "ttl", lambda: db.put_many([], ttl=float("nan"))),
        (BadRequest, "if_version", lambda: db.put("k", "", if_version=-1)),
        (BadRequest, "limit", lambda: db.range(limit=-1)),
        (BadRequest, "all=True", lambda: db.delete_range()),
        (BadRequest, "all=True", lambda: db.delete_range(prefix="")),
        (BadRequest, "all=True", lambda: db.delete_range(prefix="a", all=True)),
        (BadRequest, "end is empty", lambda: db.delete_range("a", "")),
        (TypeError, "one key", lambda: db.get_many("ab")),
        (TypeError, "pairs", lambda: db.put_many(["ab"])),
        (BadRequest, "not an endpoint", lambda: make_client("http://localhost:1/v1")),
        (BadRequest, "not an endpoint", lambda: make_client("localhost:port")),
        (BadRequest, "no endpoint", lambda: make_client([])),
        (BadRequest, "line break", lambda: make_client(proxy.url, "secret\n")),
        (BadRequest, "CA file", lambda: make_client(proxy.url, ca_file=__file__)),
    ]:
        with pytest.raises(kind, match=words):
            call()
    assert proxy.seen == []


def test_ranges_page_by_themselves(db, p, monkeypatch):
    monkeypatch.setattr(pages, "PAGE_ITEMS", 7)
    keys = [p + b"%d/%02d" % (n // 10, n) for n in range(30)]
    assert db.put_many(dict.fromkeys(keys, b"v")) == 30
    assert [item.key for item in db.range(prefix=p)] == keys
    assert [item.key for item in db.range(keys[3], keys[25], reverse=True)] == keys[3:25][::-1]
    for limit in (0, 1, 7, 8, 14, 99):
        assert list(db.keys(prefix=p, limit=limit)) == keys[:limit]
    db.put(p + b"top", "")
    assert list(db.keys(prefix=p, delimiter="/")) == [p + b"0/", p + b"1/", p + b"2/", p + b"top"]
    assert db.count(keys[5], prefix=p + b"0") == 5
    with pytest.raises(BadRequest, match="above"):
        list(db.range("b", "a"))
    assert db.delete_range(keys[10], keys[20]) == 10
    assert db.count(prefix=p) == 21


def test_an_iterator_fetches_only_what_is_used(make_client, proxy, p, monkeypatch):
    monkeypatch.setattr(pages, "PAGE_ITEMS", 2)
    db = make_client(proxy.url, discover=False)
    db.put_many((p + b"%d" % n, "") for n in range(9))
    items = db.range(prefix=p)
    assert len(proxy.seen) == 1
    assert len(list(islice(items, 3))) == 3
    assert len(proxy.seen) == 3


def test_put_many_keeps_the_last_value_and_reads_only_a_little_ahead(db, p, monkeypatch):
    monkeypatch.setattr(batches, "ROUND_KEYS", 10)
    assert db.put_many((p + b"%d" % (n % 13), b"%d" % n) for n in range(130)) == 130
    wanted = [p + b"%d" % n for n in (12, 99, 0, 12, *range(13))]
    values = [item and int(item.value) for item in db.get_many(iter(wanted))]
    assert values == [129, None, 117, 129, *range(117, 130)]

    with pytest.raises(BadRequest) as caught:
        db.put_many((p + b"x%02d" % n if n != 35 else "", "") for n in range(50))
    assert caught.value.written == db.count(prefix=p + b"x") == 30


def test_the_largest_values_fit_in_batches(db, p):
    values = {p + b"control": b"\1" * (4 << 20), p + b"escaped": b"\1" * (1 << 20), p + b"small": b"\xff"}
    db.put_many(values)
    assert [item.value for item in db.get_many(values)] == list(values.values())
    db.delete_range(prefix=p)


def test_one_client_serves_many_threads(db, p):
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: db.update(p, lambda old: str(int(old or 0) + 1)), range(40)))
    assert sorted(map(int, results)) == list(range(1, 41))


def test_a_watch_shows_every_kind_of_change(db, p):
    first = db.put(p + b"old", b"\xff")
    with db.watch(prefix=p, initial=True) as events:
        initial = next(events)
        assert (initial.type, initial.key, initial.value, initial.version) == (
            "put",
            p + b"old",
            b"\xff",
            first,
        )
        db.delete(p + b"old")
        db.put(p + b"brief", "1", ttl=0.05)
        gone, brief, expired = islice(events, 3)
    assert (gone.type, gone.value, gone.expired) == ("delete", None, False)
    assert brief.expires_at and (expired.key, expired.expired) == (p + b"brief", True)
    with db.watch(prefix=p, cursor=brief.cursor) as events:
        assert expired.version in (event.version for event in events)
    with pytest.raises(BadRequest):
        db.watch(prefix=p, cursor="nonsense")


def test_a_watch_ends_by_its_duration_or_by_closing(db, p):
    assert list(db.watch(prefix=p, duration=0.1)) == []
    for close in (lambda events: events.close(), lambda _: db.close()):
        events = db.watch(prefix=p)
        closer = threading.Timer(0.05, close, [events])
        closer.start()
        assert list(events) == []
        closer.join()
    with pytest.raises(Error, match="closed"):
        db.get(p)

import json
import random

import pytest

from kvstore import BadRequest, ConditionFailed, Item, TooLarge
from kvstore.client.layers import parameters, spread


def test_single_keys(db, p):
    log = db.spread(p)
    assert (log.get("a"), log.delete("a"), log.count(), list(log.range())) == (None, False, 0, [])
    assert db.count(prefix=p) == 0  # Only a write stores the parameters.
    version = log.put("a", "1")
    assert log.get("a") == Item(b"a", b"1", version)
    with pytest.raises(ConditionFailed):
        log.put("a", "2", if_version=0)
    assert log.put_many([Item(b"b", b"2", 1, 4e9)]) == 1
    assert log.get("b").expires_at == pytest.approx(4e9)
    assert log.delete("a", if_version=version) and log.get("a") is None


def test_the_stored_layout(db, p):
    db.spread(p, buckets=200).put("123456789", "v")  # Its CRC-32 is 0xcbf43926.
    assert [(item.key, item.value) for item in db.range(prefix=p)] == [
        (p + b".layer", b'{"layer":"spread","buckets":200}'),
        (p + b"3e/123456789", b"v"),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("buckets", [1, 7, 256])
def test_scans_equal_a_sorted_model(db, p, buckets, monkeypatch):
    monkeypatch.setattr(spread, "BATCH_ITEMS", max(40, buckets))
    rng = random.Random(buckets)

    def some_key():
        return bytes(rng.choices(b"\0/0az\xff", k=rng.randint(1, 5)))

    model = {some_key(): rng.randbytes(3) for _ in range(600)}
    log = db.spread(p, buckets=buckets)
    assert log.put_many(model) == len(model)
    for turn in range(16):
        start, end = sorted([some_key(), some_key()])
        given = {"start": start, "end": end, "prefix": some_key()[:1]}
        bounds = {name: bound for name, bound in given.items() if turn > 1 and rng.random() < 0.4}
        wanted = [
            (key, value)
            for key, value in sorted(model.items(), reverse=bool(turn % 2))
            if bounds.get("start", b"") <= key < bounds.get("end", b"\xff" * 9)
            and key.startswith(bounds.get("prefix", b""))
        ]
        limit = rng.choice([None, None, 0, 1, 50]) if turn > 1 else None
        found = log.range(**bounds, reverse=bool(turn % 2), limit=limit)
        assert [(item.key, item.value) for item in found] == wanted[:limit]
        assert turn % 4 or log.count(**bounds) == len(wanted)


def test_a_scan_is_lazy(db, make_client, proxy, p):
    db.spread(p).put_many((f"{n:05}", "v") for n in range(9000))
    assert next(make_client(proxy.url, discover=False).spread(p).range()).key == b"00000"
    [batch] = [json.loads(each.body) for each in proxy.seen if each.path.startswith("/v1/batch")]
    assert sum(operation["limit"] for operation in batch["ops"]) <= 256


def test_a_scan_of_large_values_asks_for_few(db, make_client, proxy, p, monkeypatch):
    monkeypatch.setattr(spread, "_FIRST_ITEMS", 4)
    monkeypatch.setattr(spread, "_BUFFER_BYTES", 10_000)
    db.spread(p, buckets=4).put_many((f"{n:02}", "v" * 1000) for n in range(60))
    assert len(list(make_client(proxy.url, discover=False).spread(p, buckets=4).range())) == 60
    batches = [json.loads(each.body) for each in proxy.seen if each.path.startswith("/v1/batch")]
    assert {operation["limit"] for batch in batches for operation in batch["ops"]} == {1, 2}


def test_other_parameters_and_other_keys_are_refused(db, p):
    early = db.spread(p, buckets=8)
    assert early.get("a") is None
    db.spread(p, buckets=4).put("a", "1")
    for call in (
        lambda: early.put("a", "2"),
        lambda: early.get("a"),
        lambda: early.put_many({"a": "2"}),
        lambda: list(db.spread(p, buckets=8).range()),
        lambda: db.space(p, [(0, 1), (0, 1)]).get("a"),
    ):
        with pytest.raises(BadRequest, match=r'parameters differ.*"buckets":4'):
            call()
    assert db.count(prefix=p) == 2
    db.put(p + b"plain/a", "1")
    with pytest.raises(BadRequest, match="holds keys of something else"):
        db.spread(p + b"plain/").put("b", "2")


def test_keys_whose_parameters_were_deleted_open_only_with_those(db, p):
    db.spread(p, buckets=4).put_many((str(n), "v") for n in range(50))
    db.delete(p + b".layer")
    with pytest.raises(BadRequest, match="something else"):
        db.spread(p, buckets=8).put("a", "1")
    db.spread(p, buckets=4).put("a", "1")
    assert db.count(prefix=p) == 52


def test_a_client_notices_that_its_prefix_was_put_to_another_use(db, p, monkeypatch):
    monkeypatch.setattr(parameters, "_TRUSTED_S", 0)
    (old := db.spread(p, buckets=4)).put("a", "1")
    db.delete_range(prefix=p)
    db.spread(p, buckets=8).put("a", "2")
    with pytest.raises(BadRequest, match="parameters differ"):
        old.get("a")


def test_bad_arguments(db, p):
    for buckets in (0, 257, 1.5, True):
        with pytest.raises(BadRequest, match="from 1 to 256"):
            db.spread(p, buckets=buckets)
    with pytest.raises(BadRequest, match="prefix is empty"):
        db.spread("")
    log, longest = db.spread(p), b"k" * (1024 - len(p) - 3)
    log.put(longest, "v")
    assert [item.key for item in log.range(longest, longest + b"\0")] == [longest]
    with pytest.raises(TooLarge, match="under this prefix"):
        log.put(longest + b"k", "v")
    with pytest.raises(BadRequest, match="key is empty"):
        log.put("", "v")
    with pytest.raises(BadRequest, match="a range"):
        list(log.range("b", "a"))
    with pytest.raises(TypeError, match="not keys alone"):
        log.put_many(["ab"])

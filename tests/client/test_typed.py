"""What the SDK shows of conditions, sizes and failures."""

import pytest

from kvstore import Add, Client, ConditionFailed, Conflict, Delete, Get, Put, Touch
from kvstore.client.transactions import Runs


def test_only_a_new_key_gets_ttl_if_new(db, p):
    db.add(p, ttl_if_new=100)
    deadline = db.get(p).expires_at
    assert db.add(p, ttl_if_new=900) == 2 and db.get(p).expires_at == deadline is not None
    db.put(p, "5")
    db.batch([Add(p, ttl_if_new=100)])
    assert db.get(p).expires_at is None


def test_a_write_on_the_condition_of_a_value(db, p):
    db.put(p, b"\xff")
    with pytest.raises(ConditionFailed):
        db.put(p, "2", if_value="1")
    db.put(p, "1", if_value=b"\xff")
    assert db.measure(prefix=p) == db.at().measure(prefix=p) == (1, len(p) + 1)
    assert db.delete(p, if_value="1")


def test_a_batch_of_typed_operations(db, p):
    put, added, got, deleted, touched = db.batch(
        [Put(p + b"a", "1", ttl=100), Add(p + b"b", 2), Get(p + b"c"), Delete(p + b"d"), Touch(p + b"e", 5)]
    )
    assert (put, added, got, deleted) == (db.get(p + b"a").version, 2, None, False)
    assert isinstance(touched, ConditionFailed)


@pytest.fixture
def blocking(shared_cluster):
    with Client(shared_cluster.urls) as db:
        yield db


def test_a_transaction_touches_and_names_the_operation_that_failed(blocking, p):
    db = blocking
    version = db.put(p, "1")

    def renew(tx):
        tx.touch(p, 100)
        return tx.get(p).value, [item.value for item in tx.range(prefix=p)]

    assert db.transact(renew) == (b"1", [b"1"])
    assert db.get(p).version == version and db.get(p).expires_at
    for op, fail in {
        "add": lambda tx: tx.add(p + b"x", -1, min=0),
        "touch": lambda tx: tx.touch(p + b"x", 5),
    }.items():
        with pytest.raises(ConditionFailed) as caught:
            db.transact(lambda tx, fail=fail: (tx.add(p), fail(tx)))
        assert (caught.value.op, caught.value.key) == (op, p + b"x")


def test_a_conflict_names_the_keys_that_kept_changing(shared_cluster, p, monkeypatch):
    def starve(tx):
        tx.get_many([p + b"quiet", p + b"busy"])
        db.add(p + b"busy")
        tx.put(p + b"sum", "")

    monkeypatch.setattr(Runs, "_give_up_at", property(lambda _: 0, lambda *_: None), raising=False)
    with Client(shared_cluster.urls) as db, pytest.raises(Conflict, match="busy") as caught:
        db.transact(starve)
    assert caught.value.keys == (p + b"busy",)

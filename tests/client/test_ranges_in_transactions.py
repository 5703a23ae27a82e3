"""What a range shows of a function's own writes does not depend on where its pages end."""

import pytest

from kvstore import Client
from kvstore.client import transactions


@pytest.mark.parametrize("page_items", [2, 1000])
def test_a_range_shows_the_writes_made_before_it_began(shared_cluster, p, monkeypatch, page_items):
    monkeypatch.setattr(transactions, "PAGE_ITEMS", page_items)

    def back_up(tx):
        tx.add(p + b"e", 1)
        for item in tx.range(prefix=p):
            tx.put(item.key + b".old", item.value)
            tx.add(p + b"e", 1)

    with Client(shared_cluster.urls, discover=False) as db:
        for name in (b"a", b"b", b"c", b"d"):
            db.put(p + name, "1")
        db.transact(back_up)
        found = {item.key.removeprefix(p): item.value for item in db.range(prefix=p)}
    names = [name + end for name in (b"a", b"b", b"c", b"d", b"e") for end in (b"", b".old")]
    assert found == dict.fromkeys(names, b"1") | {b"e": b"6"}

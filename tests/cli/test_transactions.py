"""`kvstore add`, `touch` and `txn`, and what backups have to do with snapshots and deadlines."""

import json

from kvstore import Unavailable
from kvstore_api.cli.connection import CommandClient


def test_add_and_touch(kv, db, p):
    assert [kv("add", p, *more).stdout for more in ([], [-5], [10, "--max", 6])] == ["1\n", "-4\n", "6\n"]
    assert "out of bounds" in kv("add", p, "--max", 6, status=1).stderr
    kv("add", "--mni", 0, status=2)
    assert int(kv("touch", p, "--ttl", "1h").stdout) == db.get(p).version
    kv("put", p, "x", "--keep-ttl")
    assert db.get(p).expires_at and "not a decimal" in kv("add", p, status=1).stderr


def test_txn(kv, db, p):
    body = json.dumps({"ops": [{"op": "put", "key": p + key, "value": "1", "if_version": 0} for key in "ab"]})
    assert [each["status"] for each in json.loads(kv("txn", input=body).stdout)["results"]] == [201, 201]
    assert "ops[0]" in kv("txn", input=body, status=1).stderr
    for text in (
        "",
        "[]",
        '{"ops": [1]}',
        '{"ops": [{"op": []}]}',
        b"\xff",
        '{"ops": [{"op": "add", "amount": 1%s}]}' % ("0" * 30),
    ):
        kv("txn", input=text, status=1)


def test_an_export_says_whether_it_is_a_snapshot(kv, db, p, monkeypatch):
    def refuse(*arguments):
        raise Unavailable(f"upgrade 10.0.0.3:7400: {arguments[0]}")

    db.put(p, "1")
    results = [kv("export", "-", "--prefix", p), kv("export", "-", "--prefix", p, "--stale")]
    monkeypatch.setattr(CommandClient, "snapshot_within", refuse)
    results.append(kv("export", "-", "--prefix", p))
    monkeypatch.setattr(CommandClient, "past_of", lambda *_: refuse("reading the past needs release 0.3.0"))
    results.append(kv("export", "-", "--prefix", p))
    assert [json.loads(each.stdout.splitlines()[0])["snapshot"] for each in results] == [
        True,
        False,
        True,
        False,
    ]
    assert ["not a snapshot" in each.stderr for each in results] == [False, True, False, True]
    monkeypatch.setattr(CommandClient, "past_of", refuse)
    assert kv("export", "-", "--prefix", p, status=3).stdout == ""
    assert "10.0.0.3" in results[2].stderr and all(p in each.stdout.splitlines()[1] for each in results)


def test_import_drops_deadlines_on_request(kv, db, p, tmp_path):
    file = tmp_path / "items.csv"
    file.write_text(f"key,value,expires_at\n{p}past,1,1000\n{p}future,2,4000000000\n")
    kv("import", file, "--drop-ttl")
    assert [item.expires_at for item in db.range(prefix=p)] == [None, None]

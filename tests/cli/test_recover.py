"""`kvstore recover`, on the directories of real nodes."""

from unittest.mock import Mock

import pytest

from kvstore import Client
from kvstore.contents.locks import Decision, Prepared
from kvstore.keys import Span
from kvstore_api.cli.recover import _name_unfinished_transactions


@pytest.mark.slow
def test_the_last_node_of_three_serves_again_after_recover(kv, make_cluster):
    cluster = make_cluster().start(3)
    survivor, *others = cluster.nodes
    own_id, lost = survivor.id, [word for node in others for word in ("--lost", node.id)]
    command = ["recover", "--data-dir", survivor.data_dir]
    with Client(survivor.url, discover=False) as db:
        db.put_many((f"key{number}", str(number)) for number in range(100))
        before = list(db.range())
    assert "in use" in kv(*command, *lost, status=1).stderr

    survivor.stop()
    for node in others:
        node.kill()
    assert "is this node" in kv(*command, "--lost", own_id, status=1).stderr
    assert "may have lost writes: 1 of 3 voters left" in kv(*command, *lost, "--dry-run").stdout
    assert "No slice on this node has lost" in kv(*command, *lost[:2], "--dry-run").stdout
    mistyped = kv(*command, *lost[:2], "--lost", "0" * 16, "--dry-run").stdout
    assert f"never heard of {'0' * 16}" in mistyped and f"still run: {lost[3]}" in mistyped
    stored = (survivor.data_dir / "data.mdb").read_bytes()
    assert "names only part of it" in kv(*command, *lost, "--refound", "key5", "", status=1).stderr
    assert (survivor.data_dir / "data.mdb").read_bytes() == stored
    assert "2 nodes written off" in kv(*command, *lost).stdout

    survivor.start()
    with Client(survivor.url, discover=False, timeout=60) as db:
        assert list(db.range()) == before
        assert db.put("key0", "new") > before[0].version


@pytest.mark.slow
def test_a_dry_run_lists_a_lost_node_that_shared_no_slice_with_the_survivor(kv, make_cluster):
    survivor, lost = make_cluster("--replicas", "1").start(2).nodes
    own_id, lost_id = survivor.id, lost.id
    lost.kill()
    survivor.stop()
    stored = (survivor.data_dir / "data.mdb").read_bytes()
    listed = kv("recover", "--data-dir", survivor.data_dir, "--dry-run").stdout
    assert f"{lost_id}  {lost.address}" in listed and own_id not in listed
    assert (survivor.data_dir / "data.mdb").read_bytes() == stored


def test_recover_names_the_transactions_that_may_be_torn(capsys):
    part = Prepared(b"1", b"a", Span(b"k"), [], [], [(b"k%d" % n, 1, None) for n in range(5)], 0)
    only_reads = Prepared(b"2", b"b", Span(b"k"), [b"m"], [], [], 0)
    decision = Decision(b"3", b"l", [Span(b"z")])
    locks, decisions = Mock(rows={1: part, 2: only_reads}), Mock(rows={3: decision})
    _name_unfinished_transactions(Mock(contents=Mock(locks=locks, decisions=decisions)))
    waiting, decided = capsys.readouterr().out.splitlines()
    assert "first key is 'a' has yet to write 'k0', 'k1', 'k2' and 2 more" in waiting
    assert "first key is 'l' may lack its writes from 'z' on" in decided


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ([], 2, "name each lost node"),
        (["--lost", "node2"], 2, "not a node id"),
        (["--lost", "0" * 16, "--refound", "b", "a"], 2, "START below END"),
        (["--lost", "0" * 16], 1, "not a kvstore data directory"),
    ],
)
def test_a_wrong_order_touches_nothing(kv, tmp_path, arguments, status, cause):
    assert cause in kv("recover", "--data-dir", tmp_path, *arguments, status=status).stderr
    assert not list(tmp_path.iterdir())

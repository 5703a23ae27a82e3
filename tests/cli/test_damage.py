"""Damaged files, `kvstore verify` and `kvstore compact`, on the directories of real nodes."""

import os
import shutil

import pytest

from kvstore import Client
from loadtests.harness.cluster import wait_for


def replace_all(path, old, new):
    data = path.read_bytes()
    assert old in data
    with open(path, "r+b") as file:
        file.write(data.replace(old, new))


def is_refused(node, words):
    node.start(wait=False)
    return node.process.wait(60) == 1 and words in node.log().splitlines()[-1]


@pytest.mark.slow
def test_a_flipped_bit_is_found_and_mended_and_a_copied_directory_is_refused(kv, make_cluster):
    cluster = make_cluster().start(3)
    victim = cluster.nodes[1]
    with Client(victim.url, discover=False) as db:
        db.put("balance", "balance is 1000")
    wait_for(lambda: b"is 1000" in (victim.data_dir / "data.mdb").read_bytes(), "a commit")
    victim.stop()
    assert "Checked" in kv("verify", "--data-dir", victim.data_dir).stdout
    twin = cluster.prepare()
    shutil.copytree(victim.data_dir, twin.data_dir)
    replace_all(victim.data_dir / "data.mdb", b"is 1000", b"is 9000")
    assert "items" in kv("verify", "--data-dir", victim.data_dir, status=1).stderr

    victim.start()
    assert victim.request("GET", "/v1/kv/balance?consistency=stale").body == b"balance is 1000"
    assert "Checked 3 nodes" in kv("verify", "--endpoint", victim.url).stdout
    assert victim.metrics()["kvstore_damaged_records_mended_total"] >= 1
    assert is_refused(twin, f"is already running at {victim.address}")
    victim.stop()
    kv("verify", "--data-dir", victim.data_dir)
    assert "was not checked" in kv("verify", "--endpoint", cluster.nodes[0].url, status=1).stdout


@pytest.mark.slow
@pytest.mark.parametrize("running", [False, True])
def test_a_file_that_is_cut_short_is_refused_with_the_remedy(make_cluster, running):
    (node,) = make_cluster().start(1).nodes
    with Client(node.url, discover=False) as db:
        db.put_many((f"key{number}", bytes(500)) for number in range(2000))
    if not running:
        node.stop()
    os.truncate(node.data_dir / "data.mdb", 20_000)
    if running:
        assert node.process.wait(60) == 1 and "damaged" in node.log()
    for _ in range(2):
        assert is_refused(node, "empty the directory") and "data.mdb is damaged" in node.log()


@pytest.mark.slow
def test_a_node_runs_in_little_address_space_and_compacts_when_emptied(kv, make_cluster):
    cluster = make_cluster()
    node = cluster.add(prefix=["prlimit", f"--as={3 << 30}"])
    with Client(node.url, discover=False) as db:
        db.put("kept", "1")
        db.put_many((f"big{number}", bytes(4 << 20)) for number in range(5))
        db.delete_range(prefix="big")
    wait_for(lambda: node.metrics()["kvstore_disk_used_bytes"] < 22 << 20, "all but the history to go")
    assert node.metrics()["kvstore_disk_file_bytes"] > 40 << 20
    assert "in use" in kv("compact", "--data-dir", node.data_dir, status=1).stderr
    node.stop()
    before = (node.data_dir / "data.mdb").stat().st_size
    assert "Compacted from" in kv("compact", "--data-dir", node.data_dir).stdout
    assert (node.data_dir / "data.mdb").stat().st_size < 22 << 20 < before
    node.start()
    with Client(node.url, discover=False) as db:
        assert [item.key for item in db.range()] == [b"kept"]


@pytest.mark.slow
def test_a_founder_that_lost_its_disk_does_not_found_a_second_cluster(make_cluster):
    cluster = make_cluster().start(3)
    founder = cluster.nodes[0]
    founder.request("PUT", "/v1/kv/lock", b"held")
    founder.kill()
    shutil.rmtree(founder.data_dir)
    founder.start()
    assert wait_for(lambda: founder.request("GET", "/v1/kv/lock").body == b"held", "the old cluster's key")

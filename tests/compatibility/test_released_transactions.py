"""Today's code on the snapshot, range tags and lock that a release was killed with. See `killed_node.py`."""

import pytest

import kvstore
from loadtests.harness.cluster import Cluster
from loadtests.harness.release import COMMITS
from loadtests.harness.traffic import pages
from tests.compatibility.directories import Clock, on_released_directory, wait_upgraded
from tests.compatibility.killed_node import LOCK, send, transact
from tests.compatibility.record import read

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", params=[each for each in COMMITS if "snapshot" in read(each, "answers")])
def version(request):
    return request.param


@pytest.fixture(scope="module")
def answers(version):
    return read(version, "answers")


@pytest.fixture(scope="module")
def node(version, answers, tmp_path_factory):
    """By its clock it was down for a minute, so nothing has run out. Each test has keys of its own."""
    with Cluster(tmp_path_factory.mktemp("released")) as cluster:
        cluster.program = Clock(answers["killed at"] + 60).program()
        node = on_released_directory(cluster, version)
        node.start()
        wait_upgraded(node)
        yield node


def test_an_open_snapshot_shows_the_same_keys_until_it_is_released(node, answers):
    name, items = answers["snapshot"]["id"], answers["snapshot"]["items"]
    assert list(pages(node, snapshot=name)) == items

    assert send(node, "PUT", f"/v1/snapshots/{name}?ttl=600", None, {}) == [200, {"snapshot": name}]
    changes = [{"op": "put", "key": key, "value": "today"} for key in ("city/00", "city/01", "city/new")]
    assert transact(node, *changes, {"op": "delete", "key": "city/02"})[0] == 200
    assert list(pages(node, snapshot=name)) == items

    assert node.request("DELETE", f"/v1/snapshots/{name}").status == 200
    assert send(node, "GET", f"/v1/range?snapshot={name}", None, {}) == [410, "snapshot_gone"]


def test_a_snapshot_that_ran_out_while_the_node_was_down_is_gone(make_cluster, version, answers):
    node = on_released_directory(make_cluster(), version)
    node.start()
    target = f"/v1/range?snapshot={answers['snapshot']['id']}"
    assert send(node, "GET", target, None, {}) == [410, "snapshot_gone"]


def test_a_range_tag_holds_until_its_range_changes(node, answers):
    def check(tag):
        return transact(node, {"op": "check", "range": answers["tags"][tag]})[0]

    assert (check("unchanged"), check("changed")) == (200, 412)
    send(node, "PUT", "/v1/kv/odd/new", "1", {})
    assert check("unchanged") == 412


def test_a_held_lock_keeps_todays_sdk_out_until_its_holder_lets_go(node, answers):
    queued = f"{LOCK}/.queue/{answers['lock version']:020}"
    (held,) = (item for item in answers["items"] if item.get("key") == queued)
    with kvstore.Client(node.url) as db:
        with pytest.raises(kvstore.LockTimeout):
            db.lock(LOCK, timeout=0).acquire()
        # As its holder renews it, and releases it.
        assert db.touch(queued, 600, if_version=held["version"]) == held["version"]
        assert db.delete(queued, if_version=held["version"])
        with db.lock(LOCK, timeout=60) as lock:
            assert lock.version > answers["lock version"]

"""Today's code on all the directories of a cluster that was killed under writes. See `killed_cluster.py`."""

import subprocess

import pytest

import kvstore
from kvstore.release import PROTOCOL
from kvstore_storage import FORMAT
from loadtests.harness.cluster import Cluster, wait_for
from loadtests.harness.release import COMMITS
from tests.compatibility.directories import RELEASED, Clock, format_of, unpack
from tests.compatibility.killed_cluster import OUTAGE_S, states
from tests.compatibility.record import read

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", params=COMMITS)
def version(request):
    return request.param


@pytest.fixture(scope="module")
def recorded(version):
    return read(version, "cluster")


@pytest.fixture(scope="module")
def cluster(version, recorded, tmp_path_factory):
    """On new ports, with its upgrade finished. The tests share it, so each leaves the keys as they were."""
    with Cluster(tmp_path_factory.mktemp("released")) as cluster:
        unpack(RELEASED / version / "cluster.tar.xz", cluster, cluster.directory)
        cluster.program = Clock(recorded["killed at"] + OUTAGE_S).program()
        addresses = [cluster.free_address() for _ in recorded["nodes"]]
        nodes = [cluster.prepare(address=address, join=addresses) for address in addresses]
        assert {format_of(node) for node in nodes} == {read(version, "shapes")["format"]}
        for node in nodes:
            node.start(wait=False)
        for node in nodes:
            node.wait_ready()
        wait_for(
            lambda: not cluster.wait_settled()["upgrade"] and {format_of(node) for node in nodes} == {FORMAT},
            "the upgrade",
        )
        yield cluster
    assert [node.log() for node in nodes if "Traceback" in node.log()] == []


def living(recorded):
    """The acknowledged items, less those whose deadlines came while the cluster was down."""
    started_at = recorded["killed at"] + OUTAGE_S
    return {key: state for key, state in recorded["items"].items() if not state[1] or state[1] > started_at}


def test_the_same_nodes_form_the_same_cluster_at_todays_level(cluster, recorded):
    view = cluster.wait_settled()
    assert (view["cluster_id"], view["health"]) == (recorded["cluster"], "ok")
    assert {node["id"]: node["address"] for node in view["nodes"]} == {
        node_id: node.address for node_id, node in zip(recorded["nodes"], cluster.nodes, strict=True)
    }
    assert len(view["slices"]) >= len(cluster.nodes)
    assert {piece["level"] for piece in view["slices"]} == {PROTOCOL}


def test_every_acknowledged_item_is_there_with_its_version_and_deadline(cluster, recorded):
    in_doubt = {key for write in recorded["in doubt"] for key in write}

    def certain(items):
        return {key: state for key, state in items.items() if key not in in_doubt}

    assert certain(living(recorded)) != certain(recorded["items"])
    for node in cluster.nodes:
        assert certain(states(node)) == certain(living(recorded))


def test_a_write_in_doubt_is_applied_whole_or_not_at_all(cluster, recorded):
    before, found = living(recorded), states(cluster.nodes[0])

    def is_applied(key, state):
        if state is None or key not in found:
            return state is None and key not in found
        return found[key][:2] == state and found[key][2] > before.get(key, [0])[-1]

    for write in recorded["in doubt"]:
        untouched = all(found.get(key) == before.get(key) for key in write)
        assert untouched or all(is_applied(key, state) for key, state in write.items()), write


def test_a_transaction_writes_to_every_slice_with_higher_versions(cluster, recorded):
    keys = [f"{key}/new" for key in recorded["items"]]
    with kvstore.Client(cluster.urls) as db:
        db.transact(lambda tx: [tx.add(key, 7) for key in keys])
        items = db.get_many(keys)
        db.transact(lambda tx: [tx.delete(key) for key in keys])
        assert db.get_many(keys) == [None] * len(keys)
    assert {item.value for item in items} == {b"7"}
    assert min(item.version for item in items) > max(state[2] for state in recorded["items"].values())


def test_verify_finds_nothing_to_mend(cluster):
    command = [*cluster.program, "verify", "--endpoint", cluster.urls[0]]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert said == f"Checked {len(cluster.nodes)} nodes: 0 damaged records mended, 0 replicas copied anew.\n"

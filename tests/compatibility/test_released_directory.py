"""Today's code on a data directory that a release wrote and was killed on. See `killed_node.py`."""

import math
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count

import pytest

from kvstore_storage import FORMAT
from loadtests.harness.cluster import Cluster, wait_for
from loadtests.harness.release import COMMITS
from loadtests.harness.traffic import NO_ANSWER, pages
from tests.compatibility import dying_node
from tests.compatibility.directories import RELEASED, format_of, on_released_directory, wait_upgraded
from tests.compatibility.killed_node import is_only_in_journal, read_watch, send
from tests.compatibility.record import read

pytestmark = pytest.mark.slow

#: Its deadline came after the kill.
PASSED = "deadline/passed"


def living(answers):
    return [item for item in answers["items"] if item.get("expires_at", math.inf) > time.time()]


def check_remembered_answers(node, answers):
    for write in answers["remembered"]:
        assert send(node, *write["request"]) == write["answer"]


def check_history(node, answers):
    for watch_id, first in answers["first version after each watch id"].items():
        events, _ = read_watch(node, f"cursor={watch_id}", answers["last version"])
        released = [event for event in events if event[1]["version"] <= answers["last version"]]
        assert released == [event for event in answers["events"] if event[1]["version"] >= first]


@pytest.fixture(scope="module", params=COMMITS)
def version(request):
    return request.param


@pytest.fixture(scope="module")
def answers(version):
    return read(version, "answers")


@pytest.fixture(scope="module")
def node(version, tmp_path_factory):
    """Its upgrade is finished. The tests share it, so each leaves the keys as they were."""
    with Cluster(tmp_path_factory.mktemp("released")) as cluster:
        node = on_released_directory(cluster, version)
        node.start()
        wait_upgraded(node)
        yield node


def test_the_directory_is_the_releases_and_has_records_only_in_its_journal(make_cluster, version):
    node = on_released_directory(make_cluster(), version)
    assert format_of(node) == read(version, "shapes")["format"]
    assert is_only_in_journal(node.data_dir)


def test_every_item_is_there_with_its_version_and_deadline(node, answers):
    assert node.id == answers["node"]
    assert list(pages(node)) == living(answers)
    assert node.get("/v1/count")["count"] == len(living(answers))


def test_a_key_whose_deadline_came_while_the_node_was_down_is_removed(node, answers):
    watch_id = next(iter(answers["first version after each watch id"]))
    events, _ = read_watch(node, f"cursor={watch_id}&prefix={PASSED}", answers["last version"] + 1)
    assert [(kind, data.get("expired")) for kind, data in events] == [("put", None), ("delete", True)]


def test_a_new_write_gets_a_higher_version(node, answers):
    _, written = send(node, "PUT", "/v1/kv/new", "1", {})
    send(node, "DELETE", "/v1/kv/new", None, {})
    assert written["version"] > answers["last version"]


def test_a_repeated_write_gets_the_releases_answer_and_changes_nothing(node, answers):
    check_remembered_answers(node, answers)
    assert list(pages(node)) == living(answers)


def test_the_releases_range_cursors_go_on_where_they_were(node, answers):
    assert {target: node.get(target)["items"] for target in answers["cursors"]} == answers["cursors"]


def test_the_releases_watch_ids_give_the_same_events(node, answers):
    check_history(node, answers)


def test_the_releases_export_can_be_imported(make_cluster, version, answers):
    cluster = make_cluster()
    empty = cluster.add()
    subprocess.run(
        [*cluster.program, "import", RELEASED / version / "export.jsonl", "--endpoint", empty.url], check=True
    )
    unversioned = {"version": None}
    assert [item | unversioned for item in pages(empty)] == [
        item | unversioned for item in answers["exported"]
    ]


def test_a_kill_during_the_change_of_format_loses_nothing(make_cluster, version, answers):
    """The moments run side by side, since a lone node spends most of each start waiting for peers."""
    changes = read(version, "shapes")["format"] < FORMAT
    moments = [
        name for name, steps in dying_node.MOMENTS.items() if changes or "rename" not in " ".join(steps)
    ]
    nodes = {moment: on_released_directory(make_cluster(), version) for moment in moments}
    with ThreadPoolExecutor(len(nodes)) as pool:
        runs = {moment: pool.submit(check_kill, node, moment, answers) for moment, node in nodes.items()}
    for moment, run in runs.items():
        if error := run.exception():
            raise AssertionError(f"with a kill at {moment!r}") from error


def check_kill(node, moment, answers):
    released_format, steps = format_of(node), dying_node.MOMENTS[moment]
    node.program = [sys.executable, dying_node.__file__, moment]
    node.start(wait=False)
    keys, acknowledged = (f"new/{number}" for number in count()), {}

    def write_unless_dead():
        with suppress(*NO_ANSWER):
            status, written = send(node, "PUT", f"/v1/kv/{(key := next(keys))}", "1", {})
            if status == 201:
                acknowledged[key] = written["version"]
        return not node.running

    wait_for(write_unless_dead, "the node to kill itself")
    assert node.process.returncode == -signal.SIGKILL, node.log()
    assert (format_of(node) > released_format) == ("after rename" in steps)

    node.program = None
    node.start()
    wait_upgraded(node)
    check_remembered_answers(node, answers)
    check_history(node, answers)
    items = list(pages(node))
    assert [item for item in items if not item.get("key", "").startswith("new/")] == living(answers)
    assert acknowledged.items() <= {item.get("key"): item["version"] for item in items}.items()

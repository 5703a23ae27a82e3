"""What makes a node check every page at its next start, and how it behaves meanwhile."""

import ctypes
import mmap
import signal
import socket
import sys
from contextlib import closing
from itertools import count

import pytest

from kvstore.store.store import TABLES
from kvstore_api import checks
from kvstore_storage import LmdbDisk, structure
from loadtests.harness.cluster import wait_for
from tests.storage.test_disk import commit

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")

ABORTS_ON_SIGUSR2 = "import os, signal; signal.signal(signal.SIGUSR2, lambda *_: os.abort())"
CHECKS_FOR_EVER = """
import os, time, lmdb.verify
def for_ever(self):
    os.write(2, b"deep in the check\\n")
    while True:
        time.sleep(0.01)
lmdb.verify._Verifier._check_cover = for_ever
"""


def kvstore_that(preparation):
    return [sys.executable, "-c", f"{preparation}\nfrom kvstore_api.cli import main; main()"]


@pytest.fixture
def node(make_cluster):
    """Not started yet. It waits for a cluster, so it has no need to found one first."""
    cluster = make_cluster()
    return cluster.prepare(join=[cluster.free_address()])


@pytest.fixture
def suspect(node):
    LmdbDisk(node.data_dir, TABLES).close()
    structure.suspect(node.data_dir)
    return node


@pytest.fixture
def systemd(node):
    """Gives the lines of the next message from the node."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.bind("")
        channel.settimeout(60)
        node.variables = {"NOTIFY_SOCKET": "@" + channel.getsockname()[1:].decode()}
        yield lambda: channel.recv(999).decode().splitlines()


@pytest.mark.slow
@pytest.mark.parametrize("call", ["kill", "sigqueue"])
def test_a_kill_by_the_watchdog_makes_no_suspect(node, systemd, call):
    node.start(wait=False)
    assert "READY=1" in systemd()
    assert getattr(ctypes.CDLL(None), call)(node.pid, int(signal.SIGABRT), None) == 0
    assert node.process.wait(60) == 1
    assert not (node.data_dir / "SUSPECT").exists()
    assert "watchdog" in node.log() and "damaged" not in node.log()


def test_an_abort_from_within_makes_a_suspect(node, systemd):
    node.program = kvstore_that(ABORTS_ON_SIGUSR2)
    node.start(wait=False)
    assert "READY=1" in systemd()
    node.signal(signal.SIGUSR2)
    assert node.process.wait(60) == 1
    assert (node.data_dir / "SUSPECT").exists() and "probably damaged" in node.log()


def test_a_check_is_logged_and_systemd_is_asked_to_wait_for_it(suspect, systemd):
    suspect.start(wait=False)
    extension, status = systemd()
    assert extension.startswith("EXTEND_TIMEOUT_USEC=") and status.startswith("STATUS=Checking")
    while "READY=1" not in systemd():
        pass
    assert "checking every page of" in suspect.log() and "is sound" in suspect.log()
    assert not (suspect.data_dir / "SUSPECT").exists()
    assert suspect.stop() == 0


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_ends_a_check_and_the_file_stays_a_suspect(suspect, number):
    suspect.program = kvstore_that(CHECKS_FOR_EVER)
    suspect.start(wait=False)
    wait_for(lambda: "deep in the check" in suspect.log(), "the check")
    suspect.signal(number)
    assert suspect.process.wait(20) == 0
    assert (suspect.data_dir / "SUSPECT").exists()
    assert "the next start checks" in suspect.log() and "Traceback" not in suspect.log()


async def test_a_long_check_says_again_and_again_how_far_it_is(tmp_path, monkeypatch, caplog):
    with closing(LmdbDisk(tmp_path, ["t"])) as disk:
        await commit(disk, [(b"large", bytes(4 << 20))])
    told = []
    monkeypatch.setattr(checks.systemd, "notify", lambda *lines: told.append(lines))
    monkeypatch.setattr(structure, "_PAGES_A_REPORT", (1 << 20) // mmap.PAGESIZE)
    slow = checks.Checks(tmp_path / "data.mdb", now=count(step=6).__next__)
    with caplog.at_level("INFO"):
        LmdbDisk(tmp_path, ["t"], checked=True, observer=slow.observe).close()
    amounts = ["2 of at most 4 MiB", "4 of at most 4 MiB"]
    assert caplog.messages[1:-1] == [f"checked {amount}" for amount in amounts]
    assert told[1:] == [
        ("EXTEND_TIMEOUT_USEC=300000000", f"STATUS=Checking data.mdb: {each}") for each in amounts
    ]


def test_a_signal_just_before_a_check_ends_it_too(suspect):
    early = checks.Checks(suspect.data_dir / "data.mdb")
    early.interrupt()
    with pytest.raises(checks.CheckInterrupted):
        LmdbDisk(suspect.data_dir, TABLES, observer=early.observe)
    assert (suspect.data_dir / "SUSPECT").exists()

"""`kvstore serve` and `kvstore dev` as real processes."""

import json
import resource
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.client import HTTPConnection, HTTPException
from itertools import count

import pytest

from loadtests.harness.cluster import wait_for

KVSTORE = [sys.executable, "-m", "kvstore_api"]


@pytest.mark.slow
def test_acknowledged_writes_survive_a_join_and_the_death_of_every_node(make_cluster):
    cluster = make_cluster().start(3)
    acknowledged = []

    def write(node):
        with suppress(OSError, HTTPException):
            for number in count():
                key = f"{number:06}-{node.address}"
                if node.request("PUT", f"/v1/kv/{key}", key.encode()).status == 201:
                    acknowledged.append(key)

    with ThreadPoolExecutor() as pool, cluster:
        writers = [pool.submit(write, node) for node in cluster.nodes]
        wait_for(lambda: len(acknowledged) > 100, "some writes")
        cluster.add()
        so_far = len(acknowledged)
        wait_for(lambda: len(acknowledged) > so_far + 100, "writes after the join")
        for node in cluster.nodes:
            node.signal(signal.SIGKILL)
    assert [writer.result() for writer in writers] == [None] * 3

    for node in cluster.nodes:
        node.start(wait=False)
    cluster.wait_settled()
    for node in cluster.nodes:
        *items, last = map(json.loads, node.request("GET", "/v1/range?format=ndjson").body.splitlines())
        assert last["done"] and set(acknowledged) <= {item["key"] for item in items}
        assert all(item["key"] == item["value"] for item in items)


@pytest.mark.slow
def test_sigterm_finishes_requests_and_losing_the_majority_is_an_error(make_cluster):
    cluster = make_cluster().start(3)
    leader = cluster.nodes[0].get("/v1/locate/a")["leader"]
    leaving, second, last = sorted(cluster.nodes, key=lambda node: node.address != leader)
    upload = HTTPConnection(leaving.address, timeout=30)
    upload.request("PUT", "/v1/kv/a", b"ha", {"Content-Length": "4"})
    wait_for(lambda: leaving.metrics()["kvstore_requests_under_way"] == 2, "the upload to begin")
    leaving.signal(signal.SIGTERM)
    wait_for(lambda: leaving.request("GET", "/v1/kv/a").status == 503, "new requests to be refused")
    assert second.get("/v1/locate/a")["leader"] != leader
    upload.send(b"lf")
    assert upload.getresponse().status == 201
    upload.close()
    assert leaving.process.wait(30) == 0
    assert second.request("GET", "/v1/kv/a").body == last.request("GET", "/v1/kv/a").body == b"half"

    second.kill()
    with ThreadPoolExecutor() as pool:
        targets = ["/v1/kv/a", "/v1/kv/absent", "/v1/range", "/v1/range?format=ndjson", "/v1/count"]
        assert set(pool.map(lambda target: last.request("GET", target).status, targets)) == {503}
    assert last.request("GET", "/v1/kv/a?consistency=stale").body == b"half"


def test_systemd_hears_of_readiness_without_a_majority_and_sighup_reloads(make_cluster, tmp_path):
    tokens = tmp_path / "tokens.toml"
    tokens.write_text('[[token]]\nname = "a"\nsecret = "old-hush"\nrole = "admin"')
    cluster = make_cluster("--tokens-file", str(tokens), "--log-format", "json", "--log-level", "debug")
    node = cluster.prepare(join=[cluster.free_address()])
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("")  # An abstract name, since a path here could be too long for a socket.
        systemd.settimeout(60)
        node.variables = {
            "NOTIFY_SOCKET": "@" + systemd.getsockname()[1:].decode(),
            "WATCHDOG_USEC": "300000",
        }
        node.start(wait=False)
        assert [systemd.recv(999).split()[0] for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        assert node.request("GET", "/readyz").status == 503

        tokens.write_text(tokens.read_text().replace("old", "new"))
        node.signal(signal.SIGHUP)
        cluster.token = "new-hush"
        wait_for(lambda: node.get("/v1/status"), "the new token to work")
        node.request("PUT", "/v1/kv/a", b"value-hush", {"Authorization": "Bearer old-hush"})

        systemd.setblocking(False)
        with suppress(BlockingIOError):
            while systemd.recv(999):
                pass
        assert node.stop() == 0
        systemd.settimeout(60)
        while (message := systemd.recv(999)) != b"STOPPING=1":
            assert message == b"WATCHDOG=1"
    assert "hush" not in node.log()
    assert any("reloaded" in json.loads(line)["message"] for line in node.log().splitlines())


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_a_node_that_cannot_write_acknowledges_nothing_and_exits(make_cluster):
    node = make_cluster().start(1).nodes[0]
    node.request("PUT", "/v1/kv/a", b"kept")
    resource.prlimit(node.pid, resource.RLIMIT_FSIZE, (100_000, 100_000))
    with suppress(OSError, HTTPException):
        assert node.request("PUT", "/v1/kv/a", bytes(1 << 20)).status >= 500
    assert node.process.wait(30) == 1 and "cannot write to" in node.log()
    node.start()
    assert node.request("GET", "/v1/kv/a").body == b"kept"


def test_a_node_that_cannot_start_says_why_in_a_line(shared_cluster, tmp_path):
    running = shared_cluster.nodes[0]
    for flags, status, complaint in [
        (["--listen", "127.0.0.1:0", "--data-dir", running.data_dir], 1, "in use by another process"),
        (["--listen", running.address, "--data-dir", tmp_path / "never"], 1, "Address already in use"),
        (["--config", tmp_path / "absent.toml"], 2, "cannot read"),
    ]:
        result = subprocess.run([*KVSTORE, "serve", *flags], capture_output=True, text=True, timeout=60)
        assert (result.returncode, result.stderr.count("\n")) == (status, 1) and complaint in result.stderr
    assert not (tmp_path / "never").exists()


def test_the_lines_that_dev_prints_work(make_cluster):
    address = make_cluster().free_address()
    command = [*KVSTORE, "dev", "--nodes", "1", "--port", address.partition(":")[2]]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as dev:
        try:
            printed = []
            for line in dev.stdout:
                if "Ctrl-C" in line:
                    break
                if line.startswith("  curl") and "watch" not in line:
                    printed.append(subprocess.run(line, shell=True, capture_output=True, timeout=30).stdout)
        finally:
            dev.send_signal(signal.SIGINT)
    assert printed[2] == b"3.7M" and len(json.loads(printed[3])["items"]) == 2
    assert dev.returncode == 0
    with socket.socket() as probe:
        assert probe.connect_ex(("127.0.0.1", int(command[-1]))) != 0

"""What people type, and what they are told when things are wrong."""

import os
import pty
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import pytest

from kvstore import Client
from kvstore_api.durations import seconds_in
from loadtests.harness.cluster import wait_for

KVSTORE = [sys.executable, "-m", "kvstore_api"]


@pytest.mark.parametrize(
    ("typed", "meant"), [("stauts", "status"), ("del", "delete"), ("ls", "range"), ("set", "put")]
)
def test_suggestions(kv, typed, meant):
    assert f"Did you mean '{meant}'?" in kv(typed, "a", status=2).stderr


def test_a_prefix_as_an_argument(kv, db, p):
    db.put_many({p + "a/1": "x", p + "b": "y"})
    assert kv("range", p + "a/").stdout == f"{p}a/1\tx\n"
    assert kv("count", p, "--start", p + "b").stdout == "1\n"
    assert kv("watch", p + "b", "--initial", "--duration", "1s").stdout == f"put\t{p}b\ty\n"
    kv("range", p, "--prefix", p, status=2)


def test_connection_options_before_the_command(kv, db, shared_cluster, p):
    url = shared_cluster.urls[1]
    kv("--endpoint", url, "--timeout=1m", "put", p, "1", "--ttl", "1h30m", endpoint="ftp://wrong")
    assert db.get(p).expires_at - time.time() == pytest.approx(5400, abs=120)
    kv("--endpoint", url, status=2)


def test_durations():
    texts = ["30", "1.5s", "1h30m", "1d 2h", "1m500ms", "2H", "1e3ms"]
    assert list(map(seconds_in, texts)) == [30, 1.5, 5400, 93600, 60.5, 7200, 1]
    for text in ("", "h", "1h30", "soon", "1w"):
        with pytest.raises(ValueError):
            seconds_in(text)


def test_completion_in_bash(tmp_path):
    (tmp_path / "kvstore").write_text(f'#!/bin/sh\nexec {" ".join(KVSTORE)} "$@"\n')
    (tmp_path / "kvstore").chmod(0o700)
    script = """eval "$(kvstore completion bash)"
        COMP_WORDS=(kvstore sta) COMP_CWORD=1; _kvstore_completion kvstore
        COMP_WORDS=(kvstore range --rev) COMP_CWORD=2; _kvstore_completion kvstore
        echo "${COMPREPLY[@]}"
    """
    variables = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    done = subprocess.run(["bash", "-c", script], env=variables, capture_output=True, text=True, timeout=60)
    assert done.stdout == "status --reverse\n", done.stderr


def on_a_terminal(*arguments):
    ours, theirs = pty.openpty()
    with subprocess.Popen([*KVSTORE, *arguments], stdout=theirs, env=os.environ | {"COLUMNS": "80"}):
        os.close(theirs)
        shown = b""
        with suppress(OSError):
            while data := os.read(ours, 1 << 16):
                shown += data
    os.close(ours)
    return shown.decode().splitlines()


def test_tables_fit_80_columns(shared_cluster, db, p):
    db.put_many({p + "k" * 55: "v" * 200, p + "short": "字" * 90}, ttl=600)
    endpoint = "--endpoint", shared_cluster.urls[0]
    ranges, status = (
        on_a_terminal("range", p, *endpoint),
        on_a_terminal("status", "--slices", "--wide", *endpoint),
    )
    assert max(len(line) + line.count("字") for line in ranges + status) <= 80
    assert p + "k" * 55 in ranges and len(status) > 8


@pytest.mark.slow
def test_status_says_what_is_wrong_and_fails_without_a_majority(kv, make_cluster):
    cluster = make_cluster().start(1)
    first = cluster.nodes[0]
    shown = kv("status", endpoint=first.url).stdout
    assert shown.startswith("Under-replicated") and "waits for 2 more nodes" in shown
    second = cluster.add()
    cluster.wait_settled()
    second.kill()
    shown = kv("status", endpoint=first.url, status=3).stdout
    assert shown.startswith("UNAVAILABLE") and f"waits for {second.address}" in shown
    assert '"health":"unavailable"' in kv("status", "--json", endpoint=first.url, status=3).stdout


@contextmanager
def dev(port, directory, *options):
    command = [*KVSTORE, "dev", "--port", str(port), "--data-dir", directory, *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        try:
            yield process
        finally:
            process.send_signal(signal.SIGINT)


def read_until(process, words):
    lines = []
    for line in process.stdout:
        lines.append(line)
        if words in line:
            return "".join(lines)
    raise AssertionError("".join(lines))


@pytest.mark.slow
def test_dev_grows_its_ring_and_starts_all_of_it_again(make_cluster, tmp_path):
    port = make_cluster().free_ports(2)
    with dev(port, tmp_path / "ring", "--nodes", "1") as process, Client(f"127.0.0.1:{port}") as db:
        assert "only 1 of their 3 copies" in read_until(process, "Ctrl-C")
        db.put("a", "1")
        process.send_signal(signal.SIGUSR1)
        read_until(process, f":{port + 1}")
        wait_for(lambda: len(db.status()["slices"][0]["voters"]) == 2, "the new node to vote")
    with dev(port, tmp_path / "ring", "--nodes", "1") as process, Client(f"127.0.0.1:{port}") as db:
        assert "A ring of 2 nodes is ready" in read_until(process, "Ctrl-C")
        assert db.get("a").text == "1"


@pytest.mark.slow
def test_dev_is_not_ready_while_a_node_that_it_does_not_run_is_missing(make_cluster, tmp_path):
    cluster = make_cluster()
    port = cluster.free_ports(1)
    with dev(port, tmp_path / "ring", "--nodes", "1") as process, Client(f"127.0.0.1:{port}") as db:
        read_until(process, "Ctrl-C")
        outsider = cluster.add("--join", f"127.0.0.1:{port}")
        wait_for(lambda: len(db.status()["slices"][0]["voters"]) == 2, "the new node to vote")
        outsider.kill()
    with dev(port, tmp_path / "ring") as process:
        shown = read_until(process, f"waits for {outsider.address}")
        assert "is not ready" in shown and "is ready" not in shown
        outsider.start()
        read_until(process, "is ready")

"""The command as a process of its own, on a terminal or between pipes."""

import json
import os
import pty
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress
from subprocess import DEVNULL, PIPE

import pytest

from kvstore_api.cli.terminal import clip, shown, width


@pytest.fixture
def spawn(shared_cluster):
    variables = os.environ | {"KVSTORE_ENDPOINT": shared_cluster.urls[0], "COLUMNS": "100", "TERM": "xterm"}
    with ExitStack() as processes:

        def spawn(*arguments, stdin=DEVNULL, stdout=PIPE, stderr=PIPE):
            command = [sys.executable, "-m", "kvstore_api", *arguments]
            process = subprocess.Popen(command, env=variables, stdin=stdin, stdout=stdout, stderr=stderr)
            processes.enter_context(process)
            processes.callback(process.kill)
            return process

        yield spawn


@pytest.fixture
def on_terminal(spawn):
    def run(*arguments, typed=b""):
        ours, theirs = pty.openpty()
        process = spawn(*arguments, stdin=theirs, stdout=theirs, stderr=theirs)
        os.close(theirs)
        os.write(ours, typed)
        output = b""
        with suppress(OSError):  # which is how a terminal ends
            while data := os.read(ours, 1 << 16):
                output += data
        os.close(ours)
        return process.wait(), output.decode().replace("\r\n", "\n")

    return run


def test_text_for_a_terminal():
    assert shown("é\\n\n\x1b\x9b\u202e".encode() + b"\x9b") == r"é\\n\n\x1b\u009b\u202e\x9b"
    assert (clip("日本語です", 6), width("日本e\u0301")) == ("日本…", 5)


def test_a_terminal_gets_tables_and_no_control_characters(on_terminal, db, p):
    db.put_many({p + "a\x1b[2J": "one\n\x9b\x07", p + "long": "x" * 500})
    status, table = on_terminal("range", "--prefix", p)
    header, first, second = table.splitlines()
    assert status == 0 and header.split() == ["KEY", "VALUE", "VERSION"]
    assert first.startswith(p + r"a\x1b[2J") and first.index(r"one\n\u009b\x07") == header.index("VALUE")
    assert "x…" in second and len(second) <= 100
    assert on_terminal("get", p + "a\x1b[2J") == (0, "one\n\\u009b\\x07\n")
    _, line = on_terminal("get", p + "a\x1b[2J", "--json")
    assert line.isascii() and json.loads(line)["value"] == "one\n\x9b\x07"


def test_deleting_a_range_asks_first(on_terminal, db, p):
    db.put_many({p + "a": "1", p + "b": "2"})
    status, output = on_terminal("delete", "--prefix", p, typed=b"\n")
    assert (status, db.count(prefix=p)) == (1, 2) and "2 keys" in output
    assert (on_terminal("delete", "--prefix", p, typed=b"y\n")[0], db.count(prefix=p)) == (0, 0)


def test_a_terminal_sees_progress(on_terminal, p, tmp_path):
    (tmp_path / "keys").write_text("".join(f"{p}{n}\n" for n in range(1500)))
    status, output = on_terminal("import", tmp_path / "keys")
    assert status == 0 and "Importing" in output and "1,000 items" in output


def test_a_closed_pipe_ends_a_command_quietly(spawn, db, p):
    db.put_many((f"{p}{n}", "x" * 1000) for n in range(300))
    for status, arguments in [
        (0, ["range", "--prefix", p]),
        (0, ["watch", "--prefix", p + "299", "--initial"]),
        (1, ["export", "-", "--prefix", p]),  # a backup that was cut off is not done
    ]:
        process = spawn(*arguments)
        assert process.stdout.readline()
        process.stdout.close()
        assert (process.wait(60), process.stderr.read()) == (status, b"")


def test_a_watch_prints_each_change_at_once(spawn, db, p):
    db.put(p, "1")
    process = spawn("watch", "--prefix", p, "--initial", "--json")
    assert json.loads(process.stdout.readline())["value"] == "1"
    db.put(p, "2", ttl=0.05)
    put, expiry = (json.loads(process.stdout.readline()) for _ in range(2))
    assert (put["type"], expiry["type"], expiry["expired"], "value" in expiry) == (
        "put",
        "delete",
        True,
        False,
    )
    process.send_signal(signal.SIGTERM)
    assert process.stderr.read() == b""


def test_a_bad_line_in_a_pipe_says_how_much_was_written(spawn, db, p):
    process = spawn("import", "-", stdin=PIPE)
    _, error = process.communicate(f"key,value\n{p}a,1\n{p}b,2\n{p}c\n{p}d,4\n".encode())
    assert process.returncode == 1 and b"line 4" in error and b"2 items written" in error
    assert db.count(prefix=p) == 2


def test_a_full_disk_is_one_line(spawn, db, p):
    db.put(p, "1")
    with open("/dev/full", "wb") as full:
        for arguments in (["get", p], ["export", "-", "--prefix", p]):
            process = spawn(*arguments, stdout=full)
            [line] = process.stderr.readlines()
            assert process.wait() == 1 and b"No space left" in line

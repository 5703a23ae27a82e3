"""The client commands in a pipe, against real nodes."""

import json
import socket

import pytest

from kvstore_api.cli import COMMANDS


def lines(result):
    return [json.loads(line) for line in result.stdout.splitlines()]


def test_values_come_from_anywhere_and_return_exactly(kv, p, tmp_path):
    data = bytes(range(256)) + b"\r\n"
    (tmp_path / "value").write_bytes(data)
    kv("put", p + "file", "--file", tmp_path / "value")
    kv("put", p + "pipe", input=data)
    assert kv("get", p + "file").stdout_bytes == kv("get", p + "pipe").stdout_bytes == data
    version = int(kv("put", p + "\udcff", "", "--ttl", "10m", input=b"not this").stdout)
    [item] = lines(kv("get", p + "\udcff", "--json"))
    assert (item["value"], item["version"], len(item)) == ("", version, 4)
    assert "key_base64" in item and 599 < item["expires_at"] - version / 1e6 < 601


def test_refusals_are_status_1(kv, p):
    assert "\\x1b" in kv("get", p + "\x1b[2J", status=1).stderr
    kv("delete", p, status=1)
    version = kv("put", p, "1", "--if-version", 0).stdout.strip()
    kv("put", p, "2", "--if-version", 0, status=1)
    assert "4 MiB" in kv("put", p, input=bytes(5 << 20), status=1).stderr
    kv("delete", p, "--if-version", 1, status=1)
    assert kv("delete", p, "--if-version", version).stdout == "1\n"


def test_wrong_usage_is_status_2_and_changes_nothing(kv, db, p):
    db.put(p, "1")
    for arguments in [
        ["delete"],
        ["delete", "--prefix", ""],
        ["delete", "--prefix", "", "--start", p],
        ["delete", p, "--prefix", p],
        ["delete", "--prefix", p, "--if-version", 1],
        ["put", p, "2", "--ttl", "0"],
        ["put", p, "2", "--ttl", "soon"],
        ["put", p, "2", "--file", __file__],
        ["put", p, "2", "--endpoint", "ftp://localhost"],
        ["import", __file__, "--encoding", "klingon"],
        ["import", "no-such-file"],
    ]:
        kv(*arguments, status=2)
    assert db.get(p).value == b"1"


@pytest.mark.parametrize("command", [["get", "a"], ["export", "out.jsonl"]])
def test_an_unreachable_cluster_is_status_3(kv, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        assert address in kv(*command, "--timeout", "200ms", endpoint=address, status=3).stderr
    assert list(tmp_path.iterdir()) == []


def test_ranges(kv, db, p):
    db.put_many({p + "a": b"\xff\n", p + "d/1": "x", p + "d/2": "y"})
    assert kv("range", "--prefix", p, "--limit", 2).stdout_bytes == f"{p}a\t\xff\n\n{p}d/1\tx\n".encode(
        "latin-1"
    )
    assert kv("range", "--prefix", p + "d", "--reverse", "-0").stdout == f"{p}d/2\0y\0{p}d/1\0x\0"
    assert kv("range", "--start", p + "b", "--end", p + "d/2", "--keys-only").stdout == f"{p}d/1\n"
    assert lines(kv("range", "--prefix", p, "--json"))[0]["value_base64"] == "/wo="
    assert lines(kv("range", "--prefix", p, "--delimiter", "/", "--json")) == [
        {"key": p + "a"},
        {"prefix": p + "d/"},
    ]
    assert kv("count", "--prefix", p).stdout == "3\n"
    assert lines(kv("delete", "--prefix", p + "d/", "--json")) == [{"deleted": 2}]
    assert lines(kv("count", "--prefix", p, "--json"))[0]["count"] == 1


def test_help_lists_every_command(kv):
    listed = kv("--help").stdout
    assert all(f"  {name} " in listed for name in COMMANDS)


def test_status(kv, shared_cluster):
    shown = kv("status", "--slices").stdout
    assert shown.startswith("Healthy: 3 of 3 nodes up") and "VOTERS" in shown
    assert all(node.address in shown for node in shared_cluster.nodes)
    assert len(lines(kv("status", "--json"))[0]["nodes"]) == 3


def test_init_and_decommission(kv, make_cluster):
    cluster = make_cluster()
    addresses = [cluster.free_address() for _ in range(3)]
    first, second, third = (cluster.add(address=address, join=addresses, wait=False) for address in addresses)
    for node in cluster.nodes:
        node.wait_ready("/healthz")
    founded = kv("init", endpoint=first.url).stdout
    assert cluster.wait_settled()["cluster_id"] in founded
    kv("init", endpoint=second.url, status=1)
    kv("put", "kept", "1", endpoint=first.url)

    kv("decommission", "no-such-node", endpoint=first.url, status=1)
    assert "force" in kv("decommission", third.address, endpoint=first.url, status=1).stderr
    assert "safe to stop" in kv("decommission", third.address, "--force", endpoint=first.url).stdout
    third.kill()
    assert kv("get", "kept", endpoint=second.url).stdout == "1"
    assert all(len(each["voters"]) == 2 for each in cluster.wait_settled()["slices"])

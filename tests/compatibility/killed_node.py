"""Has the last release fill a small data directory, kills it, and notes what it had answered."""

import json
import subprocess
import tempfile
from base64 import b64encode
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

from loadtests.harness.cluster import Cluster, NodeProcess, wait_for
from loadtests.harness.release import Release
from loadtests.harness.traffic import batch, pages
from tests.compatibility.directories import PORTS, YEAR_2001, YEAR_2200, Clock, pack

#: The value of the last writes, which must reach the journal and not LMDB.
ONLY_IN_JOURNAL = b"written just before the kill"
LOCK = "lock/report"
#: The release's own SDK takes the lock, and dies with it.
_HOLD_LOCK = f"""
import os, sys, kvstore
lock = kvstore.Client(sys.argv[1]).lock({LOCK!r}, ttl=24 * 3600)
lock.acquire()
print(lock.version, flush=True)
os._exit(0)
"""
_90_YEARS_S = 90 * 365 * 24 * 3600
_SCANS = ("prefix=city/&limit=7", "prefix=city/&limit=7&reverse=true", "delimiter=/&limit=2")
_ATTEMPTS = 5


def read_watch(node: NodeProcess, query: str, until_version: int | None) -> tuple[list, str]:
    """The changes as `[type, data]`, up to that of `until_version` or to the first id, and the next id."""
    events, kind, done = [], "", until_version is None
    with closing(HTTPConnection(node.address, timeout=30)) as connection:
        connection.request("GET", f"/v1/watch?{query}")
        response = connection.getresponse()
        assert response.status == 200, response.read()
        for line in response:
            field, _, text = line.decode().strip().partition(": ")
            if field == "event":
                kind = text
            elif field == "data" and kind != "ready":
                assert kind != "error", text
                events.append([kind, json.loads(text)])
                done = done or events[-1][1]["version"] >= until_version
            elif field == "id" and done:
                return events, text
    raise ConnectionError("the watch ended")


def send(node: NodeProcess, method: str, target: str, body: str | None, headers: dict) -> list:
    answer = node.request(method, target, body and body.encode(), headers)
    document = answer.json()
    return [answer.status, document["error"]["code"] if "error" in document else document]


def transact(node: NodeProcess, *ops: dict) -> list:
    return send(node, "POST", "/v1/txn", json.dumps({"ops": ops}), {})


def is_only_in_journal(directory: Path) -> bool:
    journal, database = ((directory / name).read_bytes() for name in ("journal", "data.mdb"))
    return ONLY_IN_JOURNAL in journal and ONLY_IN_JOURNAL not in database


def record(release: Release, folder: Path) -> dict:
    """Write `directory.tar.xz` and `export.jsonl` into `folder`, and return the release's answers."""
    for _ in range(_ATTEMPTS):  # A node commits every second, which may fall just before the kill.
        with tempfile.TemporaryDirectory() as scratch, Cluster(Path(scratch)) as cluster:
            clock = Clock(YEAR_2001)
            cluster.program = clock.program(release.python)
            node = cluster.add(address=cluster.free_address(PORTS[0]))
            answers = _fill_and_kill(release, node, folder / "export.jsonl") | {"killed at": clock.now_s()}
            if is_only_in_journal(node.data_dir):
                pack(folder / "directory.tar.xz", node.data_dir, [node.data_dir])
                return answers
    raise RuntimeError("the node committed its journal before every kill")


class _Writes:
    """Writes to one node, and the requests and answers of those that it must remember."""

    def __init__(self, node: NodeProcess) -> None:
        self.remembered: list[dict] = []
        self._node = node

    def put(self, key: str, value: str, **fields: float) -> int:
        return batch(self._node, [{"op": "put", "key": key, "value": value, **fields}])[0]["version"]

    def remember(self, method: str, key: str, body: str | None = None, **conditions: str) -> None:
        headers = {name.replace("_", "-"): value for name, value in conditions.items()}
        self._remember(method, f"/v1/kv/{key}", body, headers)

    def remember_ops(self, route: str, *ops: dict) -> None:
        self._remember("POST", f"/v1/{route}", json.dumps({"ops": ops}), {})

    def _remember(self, method: str, target: str, body: str | None, headers: dict) -> None:
        request = [method, target, body, headers | {"Idempotency-Key": f"id-{len(self.remembered)}"}]
        self.remembered.append({"request": request, "answer": send(self._node, *request)})


def _write_items(node: NodeProcess, writes: _Writes) -> None:
    batch(node, [{"op": "put", "key": f"city/{number:02}", "value": str(number**3)} for number in range(20)])
    binary = b64encode(b"\xff\x00\x80").decode()
    batch(node, [{"op": "put", "key_base64": binary, "value_base64": binary}])
    writes.put("odd/empty", "")
    writes.put("odd/longer than a page", "0123456789" * 500)
    writes.put("deadline/far", "stays", expires_at=YEAR_2200)
    writes.put("deadline/met", "expired while the node ran", ttl=0.05)
    wait_for(lambda: node.metrics().get("kvstore_expiry_entries_total"), "the key to expire")


def _write_answers(node: NodeProcess, writes: _Writes) -> None:
    """Each of these writes would get another answer, or change a key, if it were applied again."""
    writes.remember("PUT", "answer/created", "first")
    writes.remember("PUT", "city/03", "replaced")
    writes.remember("DELETE", "city/04")
    writes.remember("DELETE", "answer/absent")
    writes.remember("PUT", "answer/created", "refused", If_None_Match="*")
    writes.remember_ops("batch", {"op": "add", "key": "account/ada", "amount": 100})
    writes.remember_ops("txn", *_transfer(30), {"op": "delete", "key": "city/05"})
    writes.remember_ops("txn", *_transfer(1), {"op": "check", "key": "answer/created", "if_version": 0})
    writes.put("deadline/touched", "outlives its first deadline", ttl=3600)
    writes.remember_ops("batch", {"op": "touch", "key": "deadline/touched", "ttl": _90_YEARS_S})
    batch(node, [{"op": "delete", "key": "answer/created"}])


def _transfer(amount: int) -> list[dict]:
    return [
        {"op": "add", "key": "account/ada", "amount": -amount, "min": 0},
        {"op": "add", "key": "account/bob", "amount": amount},
    ]


def _write_to_journal(node: NodeProcess, writes: _Writes) -> int:
    """Returns the last version."""
    writes.put("journal/far", ONLY_IN_JOURNAL.decode(), expires_at=YEAR_2200)
    writes.remember("PUT", "journal/remembered", ONLY_IN_JOURNAL.decode())
    writes.remember_ops("txn", *_transfer(5))
    writes.remember_ops("batch", {"op": "touch", "key": "city/18", "ttl": _90_YEARS_S})
    batch(node, [{"op": "delete", "key": "city/19"}])
    return writes.put("city/00", ONLY_IN_JOURNAL.decode())


def _fill_and_kill(release: Release, node: NodeProcess, export: Path) -> dict:
    writes = _Writes(node)
    _, first_id = read_watch(node, "", None)
    _write_items(node, writes)
    # From here on it saves old records: some in LMDB, and some only in the journal.
    snapshot = send(node, "POST", "/v1/snapshots?ttl=86400", None, {})[1]["snapshot"]
    in_snapshot = list(pages(node, snapshot=snapshot))
    _write_answers(node, writes)
    _, middle_id = read_watch(node, "", None)
    middle = writes.put("answer/absent", "present")
    subprocess.run([*release.program, "export", export, "--endpoint", node.url], check=True)
    export.chmod(0o644)
    exported = list(pages(node))
    lock_version = int(subprocess.check_output([*release.python, "-c", _HOLD_LOCK, node.url]))
    tags = {prefix: node.get(f"/v1/range?prefix={prefix}&tag=true")["tag"] for prefix in ("odd/", "city/")}
    writes.put("deadline/passed", "expires while the node is down", ttl=3600)
    wait_for(lambda: b"while the node is down" in (node.data_dir / "data.mdb").read_bytes(), "a commit")

    last = _write_to_journal(node, writes)
    cursors = {}
    for scan in _SCANS:
        target = f"/v1/range?{scan}&cursor={node.get(f'/v1/range?{scan}')['cursor']}"
        cursors[target] = node.get(target)["items"]
    events, _ = read_watch(node, f"cursor={first_id}", last)
    answers = {
        "node": node.id,
        "last version": last,
        "items": list(pages(node)),
        "exported": exported,
        "remembered": writes.remembered,
        "cursors": cursors,
        "events": events,
        "first version after each watch id": {first_id: events[0][1]["version"], middle_id: middle},
        "snapshot": {"id": snapshot, "items": in_snapshot},
        "tags": {"unchanged": tags["odd/"], "changed": tags["city/"]},
        "lock version": lock_version,
    }
    node.kill()
    return answers

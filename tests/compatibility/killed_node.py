"""Has the release fill a small data directory, kills it, and notes what it had answered."""

import json
import lzma
import subprocess
import tarfile
import tempfile
from base64 import b64encode
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

from loadtests.harness.cluster import Cluster, NodeProcess, wait_for
from loadtests.harness.release import Release
from loadtests.harness.traffic import batch, pages

#: The value of the last writes, which must reach the journal and not LMDB.
ONLY_IN_JOURNAL = b"written just before the kill"
#: The node's clock starts in 2001, so that a deadline an hour on has passed on whatever day a test runs.
_IN_2001 = """
import time
from kvstore_api.cli import main
now, started = time.time_ns, time.time_ns()
time.time_ns = lambda: now() - started + 10**18
main()
"""
_YEAR_2200 = 7258118400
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


def is_only_in_journal(directory: Path) -> bool:
    journal, database = ((directory / name).read_bytes() for name in ("journal", "data.mdb"))
    return ONLY_IN_JOURNAL in journal and ONLY_IN_JOURNAL not in database


def record(release: Release, folder: Path) -> dict:
    """Write `directory.tar.xz` and `export.jsonl` into `folder`, and return the release's answers."""
    for _ in range(_ATTEMPTS):  # A node commits every second, which may fall just before the kill.
        with tempfile.TemporaryDirectory() as scratch, Cluster(Path(scratch)) as cluster:
            cluster.program = [*release.python, "-c", _IN_2001]
            node = cluster.add()
            answers = _fill_and_kill(release, node, folder / "export.jsonl")
            if is_only_in_journal(node.data_dir):
                _pack(node.data_dir, folder / "directory.tar.xz")
                return answers
    raise RuntimeError("the node committed its journal before every kill")


def _fill_and_kill(release: Release, node: NodeProcess, export: Path) -> dict:
    remembered = []

    def remember(method: str, key: str, body: str | None = None, **conditions: str) -> None:
        headers = {name.replace("_", "-"): value for name, value in conditions.items()}
        request = [method, f"/v1/kv/{key}", body, headers | {"Idempotency-Key": f"id-{len(remembered)}"}]
        remembered.append({"request": request, "answer": send(node, *request)})

    def put(key: str, value: str, **fields: float) -> int:
        return batch(node, [{"op": "put", "key": key, "value": value, **fields}])[0]["version"]

    _, first_id = read_watch(node, "", None)
    batch(node, [{"op": "put", "key": f"city/{number:02}", "value": str(number**3)} for number in range(20)])
    binary = b64encode(b"\xff\x00\x80").decode()
    batch(node, [{"op": "put", "key_base64": binary, "value_base64": binary}])
    put("odd/empty", "")
    put("odd/longer than a page", "0123456789" * 500)
    put("deadline/far", "stays", expires_at=_YEAR_2200)
    put("deadline/met", "expired while the node ran", ttl=0.05)
    wait_for(lambda: node.metrics().get("kvstore_expiry_entries_total"), "the key to expire")
    remember("PUT", "answer/created", "first")
    remember("PUT", "city/03", "replaced")
    remember("DELETE", "city/04")
    remember("DELETE", "answer/absent")
    remember("PUT", "answer/created", "refused", If_None_Match="*")
    # After these, each of the writes above would get another answer if it were applied again.
    batch(node, [{"op": "delete", "key": "answer/created"}])
    _, middle_id = read_watch(node, "", None)
    middle = put("answer/absent", "present")
    subprocess.run([*release.program, "export", export, "--endpoint", node.url], check=True)
    export.chmod(0o644)
    exported = list(pages(node))
    put("deadline/passed", "expires while the node is down", ttl=3600)
    wait_for(lambda: b"while the node is down" in (node.data_dir / "data.mdb").read_bytes(), "a commit")

    put("journal/far", ONLY_IN_JOURNAL.decode(), expires_at=_YEAR_2200)
    remember("PUT", "journal/remembered", ONLY_IN_JOURNAL.decode())
    batch(node, [{"op": "delete", "key": "city/19"}])
    last = put("city/00", ONLY_IN_JOURNAL.decode())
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
        "remembered": remembered,
        "cursors": cursors,
        "events": events,
        "first version after each watch id": {first_id: events[0][1]["version"], middle_id: middle},
    }
    node.kill()
    return answers


def _pack(directory: Path, archive: Path) -> None:
    with tarfile.open(archive, "w:xz", preset=9 | lzma.PRESET_EXTREME) as tar:
        for path in sorted(directory.iterdir()):
            entry = tarfile.TarInfo(path.name)  # With no owner and no date.
            entry.size = path.stat().st_size
            with path.open("rb") as file:
                tar.addfile(entry, file)

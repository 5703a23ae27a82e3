"""Clients that record what they asked and heard, as one register history for each key.

They use http.client, which never sends a request again by itself, and a new connection each time, so that
a refused connection proves that nothing was applied.
"""

import http.client
import random
import time
from collections import Counter
from contextlib import closing
from itertools import count
from urllib.parse import urlencode

import orjson

from kvstore_sim.checkers.linearizability import Operation
from kvstore_sim.checkers.scans import as_reads
from kvstore_sim.violation import Violation
from loadtests.harness.cluster import Answer, Cluster
from loadtests.harness.traffic import NO_ANSWER

KEYS = [b"k%02d" % number for number in range(64)]
_TIMEOUT_S = 6.0
_NOT_APPLIED = (429, 503)
_UNKNOWN = 504


def _name(value: bytes) -> str:
    """A value is a unique name and padding. The name with the length stands for it."""
    return f"{value.rstrip(b'.').decode(errors='replace')}+{len(value)}"


class Recorder:
    """One client. It has one operation open at a time."""

    def __init__(self, cluster: Cluster, name: str, seed: int, epoch: float) -> None:
        self.history: list[tuple[bytes, Operation]] = []
        self.outcomes: Counter[str] = Counter()
        #: Each (key, version, value) that an answer showed.
        self.versions: set[tuple[bytes, int, str]] = set()
        self.violations: list[str] = []
        self._cluster = cluster
        self._rng = random.Random(f"{seed} {name}")
        self._names = (f"{name}-{number}" for number in count())
        self._epoch = epoch
        self._last_seen: dict[bytes, tuple[int, str]] = {}

    def step(self) -> None:
        rng = self._rng
        key = rng.choice(KEYS[:4] if rng.random() < 0.3 else KEYS)
        kind = rng.choices(["get", "put", "cas", "delete", "scan"], [35, 25, 25, 7, 8])[0]
        try:
            if kind == "get":
                outcome = self.get(key)
            elif kind == "scan":
                outcome = self.scan(
                    rng.choice([b"", key]), rng.choice([None, key + b"~"]), rng.random() < 0.5
                )
            else:
                removes = kind == "delete" or (
                    kind == "cas" and key in self._last_seen and rng.random() < 0.2
                )
                outcome = self._write(key, None if removes else self._new_value(key), kind == "cas")
        except Violation as violation:
            self.violations.append(str(violation))
        else:
            self.outcomes[f"{kind} {outcome}"] += 1

    def get(self, key: bytes, address: str | None = None) -> str:
        call = self._now()
        answer = self._ask("GET", f"/v1/kv/{key.decode()}", (200, 404), address=address)
        if answer.status not in (200, 404):
            return "refused"
        value = None
        if answer.status == 200:
            value = self._saw(key, int(answer.headers["ETag"].strip('"')), answer.body)
        else:
            self._last_seen.pop(key, None)
        self.history.append((key, Operation("read", call, self._now(), value)))
        return "done"

    def scan(self, start: bytes, end: bytes | None, reverse: bool) -> str:
        """Each page comes from a node chosen anew."""
        options = {"start": start, "end": end or "", "reverse": str(reverse).lower()}
        options["limit"] = self._rng.choice(["15", "100"])
        call, rows = self._now(), []
        for _ in range(len(KEYS) + 1):
            answer = self._ask("GET", f"/v1/range?{urlencode(options)}", (200,))
            if answer.status != 200:
                return "refused"
            page = orjson.loads(answer.body)
            for item in (item for item in page["items"] if "/" not in item["key"]):  # Those are accounts.
                key = item["key"].encode()
                rows.append((key, self._saw(key, item["version"], item["value"].encode())))
            if page["cursor"] is None:
                self.history += as_reads(KEYS, start, end, reverse, rows, call, self._now()).items()
                return "done"
            options["cursor"] = page["cursor"]
        raise Violation(f"a scan with {options} has more pages than there are keys")

    def _write(self, key: bytes, body: bytes | None, conditional: bool) -> str:
        version, expect = self._last_seen.get(key, (0, None))
        headers: dict[str, str] = {}
        if conditional:
            headers |= {"If-Match": f'"{version}"'} if version else {"If-None-Match": "*"}
        if retries := self._rng.choice([0, 2]):
            headers["Idempotency-Key"] = next(self._names)
        method, verdicts = "PUT" if body else "DELETE", (200, 201, 412) if conditional else (200, 201)

        call, perhaps = self._now(), False
        for _ in range(1 + retries):
            answer = self._ask(method, f"/v1/kv/{key.decode()}", verdicts, body, headers)
            perhaps |= answer.status == _UNKNOWN
            if answer.status in verdicts:
                break
        returned = self._now() if answer.status in verdicts else None
        if returned is None and not perhaps:
            return "refused"

        value, ok = _name(body) if body else None, None if returned is None else answer.status != 412
        if ok and body:
            self._saw(key, answer.json()["version"], body)
        else:
            self._last_seen.pop(key, None)
        if conditional:
            self.history.append((key, Operation("cas", call, returned, value, expect, ok)))
        elif ok and (answer.status == 201 or answer.json().get("deleted") == 0):  # it found the key absent
            self.history.append((key, Operation("cas", call, returned, value, None, True)))
        else:
            self.history.append((key, Operation("write", call, returned, value)))
        return "unknown" if ok is None else "done" if ok else "mismatched"

    def _new_value(self, key: bytes) -> bytes:
        """One quarter of the keys has large values, and another each minute, which keeps the ring moving."""
        heavy = KEYS.index(key) * 4 // len(KEYS) == int(self._now() / 60) % 4
        return next(self._names).encode().ljust(8000 if heavy else 500, b".")

    def _saw(self, key: bytes, version: int, value: bytes) -> str:
        self.versions.add((key, version, name := _name(value)))
        self._last_seen[key] = version, name
        return name

    def _ask(
        self,
        method: str,
        target: str,
        verdicts: tuple[int, ...],
        body: bytes | None = None,
        headers: dict[str, str] | None = None,
        address: str | None = None,
    ) -> Answer:
        """A request that was never sent comes back as a 503, and one that got no answer as a 504."""
        address = address or self._rng.choice(self._cluster.running or self._cluster.nodes).address
        with closing(http.client.HTTPConnection(address, timeout=_TIMEOUT_S)) as connection:
            silence = 503
            try:
                connection.connect()
                silence = _UNKNOWN
                connection.request(method, target, body, headers or {})
                response = connection.getresponse()
                answer = Answer(response.status, response.headers, response.read())
            except NO_ANSWER:
                return Answer(silence, http.client.HTTPMessage(), b"")
        if answer.status not in (*verdicts, *_NOT_APPLIED, _UNKNOWN):
            self.violations.append(f"{method} {address}{target} got {answer.status} {answer.body[:200]!r}")
            return answer._replace(status=_UNKNOWN)
        return answer

    def _now(self) -> float:
        return round(time.monotonic() - self._epoch, 6)

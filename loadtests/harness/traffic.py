"""Plain HTTP clients for the runs. Unlike the SDK they never retry, so they hide no error."""

import http.client
import random
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from itertools import count, cycle, islice
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote, urlencode

import orjson

from loadtests.harness.cluster import NodeProcess, wait_for

#: From Debian's wamerican-insane.
WORD_LIST = Path("/usr/share/dict/american-english-insane")
NO_ANSWER = (OSError, http.client.HTTPException)


def read_words(path: Path, most: int | None) -> list[str]:
    """The file's distinct lines in its own order, evenly thinned to about `most`."""
    words = list(dict.fromkeys(filter(None, path.read_text(encoding="utf-8").splitlines())))
    return words[:: max(1, len(words) // most)] if most else words


def batch(node: NodeProcess, ops: list[dict[str, Any]]) -> list[dict[str, Any]]:
    answer = node.request("POST", "/v1/batch", orjson.dumps({"ops": ops}), timeout_s=60)
    if answer.status != 200:
        raise ConnectionError(f"a batch through {node.address} got {answer.status} {answer.body[:300]!r}")
    results: list[dict[str, Any]] = orjson.loads(answer.body)["results"]
    return results


def load(
    nodes: Sequence[NodeProcess],
    pairs: Iterable[tuple[str, str]],
    batch_size: int = 2000,
    at_once: int = 4,
    **fields: object,
) -> None:
    """Puts the pairs through the nodes in turn, each with `fields`. Raises if any put fails."""

    def send(node: NodeProcess, ops: list[dict[str, Any]]) -> None:
        for result in batch(node, ops):
            if result["status"] not in (200, 201):
                raise ConnectionError(f"a put through {node.address} got {result}")

    puts = ({"op": "put", "key": key, "value": value, **fields} for key, value in pairs)
    sent: deque[Future[None]] = deque()
    with ThreadPoolExecutor(at_once) as pool:
        for node in cycle(nodes):
            if not (ops := list(islice(puts, batch_size))):
                break
            sent.append(pool.submit(send, node, ops))
            if len(sent) > at_once:
                sent.popleft().result()
        for future in sent:
            future.result()


def pages(node: NodeProcess, **options: str) -> Iterator[dict[str, Any]]:
    """The items of a range, page by page."""
    while True:
        page = node.get(f"/v1/range?{urlencode({'limit': '10000', **options})}")
        yield from page["items"]
        if page["cursor"] is None:
            return
        options["cursor"] = page["cursor"]


def stream(node: NodeProcess) -> Iterator[bytes]:
    """The whole store, an item a line, read only as fast as it is iterated."""
    with closing(http.client.HTTPConnection(node.address, timeout=60)) as connection:
        connection.request("GET", "/v1/range?format=ndjson")
        yield from connection.getresponse()


class Writers:
    """Paced clients that put new keys and read each back through another node, while their block runs.

    Each key is one of `stems` with a suffix, so that the writes fall all over the data.
    """

    _numbers = count()

    def __init__(self, nodes: Sequence[NodeProcess], stems: Sequence[str], pause_s: float = 0.02) -> None:
        self.acknowledged: dict[str, str] = {}
        self.errors: list[str] = []
        self._nodes = list(nodes)
        self._stems = stems
        self._pause_s = pause_s
        self._done = threading.Event()
        self._threads = [threading.Thread(target=self._run) for _ in range(4)]

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        for thread in self._threads:
            thread.join()

    def __str__(self) -> str:
        first = f", first {self.errors[0]}" if self.errors else ""
        return f"{len(self.acknowledged):,} puts, each read back, met {len(self.errors)} errors{first}"

    @property
    def untroubled(self) -> bool:
        return bool(self.acknowledged) and not self.errors

    def _run(self) -> None:
        while not self._done.wait(self._pause_s):
            value = str(next(self._numbers))
            try:
                self._put_and_get(f"{random.choice(self._stems)}#{value}", value)
            except NO_ANSWER as error:
                self.errors.append(repr(error))

    def _put_and_get(self, key: str, value: str) -> None:
        path = f"/v1/kv/{quote(key)}"
        answer = random.choice(self._nodes).request("PUT", path, value.encode())
        if answer.status != 201:
            raise ConnectionError(f"PUT {path}: {answer.status} {answer.body[:200]!r}")
        self.acknowledged[key] = value
        answer = random.choice(self._nodes).request("GET", path)
        if (answer.status, answer.body) != (200, value.encode()):
            raise ConnectionError(f"GET {path}: {answer.status} {answer.body[:200]!r}")


def count_missing(node: NodeProcess, expected: dict[str, str]) -> int:
    """How many of the pairs a full scan fails to show."""
    return len(expected) - sum(expected.get(item["key"]) == item["value"] for item in pages(node))


def decommission(through: NodeProcess, leaver: NodeProcess, timeout_s: float) -> None:
    """Returns once the leaver is safe to stop."""
    body = orjson.dumps({"node": leaver.id})

    def drained() -> bool:
        time.sleep(0.5)
        answer = through.request("POST", "/v1/decommission", body)
        return answer.status == 200 and bool(answer.json()["done"])

    wait_for(drained, f"{leaver.address} to drain", timeout_s)

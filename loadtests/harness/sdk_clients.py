"""Clients that use whichever SDK their interpreter has, and print what they saw as JSON when they end.

Times are `time.monotonic()`, which all processes of a Linux machine share.
"""

import json
import random
import select
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import click

import kvstore

#: Each has a history. Keys with a slash lie between them, and are only there to be moved about.
REGISTERS = [f"k{number:02}" for number in range(64)]
#: The watcher ends when every register has had this value.
LAST_VALUE = b"last"
_SCANNED = 3


class Worker:
    """One client, with one call open at a time."""

    def __init__(self, client: kvstore.Client, name: str) -> None:
        self.calls: list[dict] = []
        self._client = client
        self._rng = random.Random(name)
        self._values = (f"{name}-{number}" for number in count())
        self._last_seen: dict[str, tuple[int, str]] = {}

    def run(self, pause_s: float) -> list[dict]:
        """Until standard input ends, as it also does if the parent is killed."""
        while not select.select([sys.stdin], [], [], self._rng.expovariate(1 / pause_s))[0]:
            kind = self._rng.choices(["get", "put", "cas", "delete", "scan"], [35, 27, 27, 7, 4])[0]
            key = self._rng.choice(REGISTERS[::16] if self._rng.random() < 0.3 else REGISTERS)
            call = {"kind": kind, "key": key, "call": time.monotonic()}
            try:
                getattr(self, f"_{kind}")(key, call)
            except kvstore.Error as error:
                call["error"] = f"{type(error).__name__}: {error}"
                call["in_doubt"] = isinstance(error, kvstore.OutcomeUnknown)
            self.calls.append(call | {"returned": time.monotonic()})
        return self.calls

    def _get(self, key: str, call: dict) -> None:
        if item := self._client.get(key):
            self._last_seen[key] = call["version"], call["value"] = item.version, item.value.decode()
        else:
            self._last_seen.pop(key, None)

    def _put(self, key: str, call: dict, if_version: int | None = None) -> None:
        call["value"] = next(self._values)
        call["version"] = self._client.put(key, call["value"], if_version=if_version)
        self._last_seen[key] = call["version"], call["value"]

    def _cas(self, key: str, call: dict) -> None:
        version, call["expect"] = self._last_seen.pop(key, (0, None))
        try:
            self._put(key, call, version)
            call["ok"] = True
        except kvstore.ConditionFailed:
            call["ok"] = False

    def _delete(self, key: str, call: dict) -> None:
        self._last_seen.pop(key, None)
        call["found"] = self._client.delete(key)

    def _scan(self, key: str, call: dict) -> None:
        call["end"] = REGISTERS[REGISTERS.index(key) :][:_SCANNED][-1] + "!"
        call["reverse"] = self._rng.random() < 0.5
        items = self._client.range(key, call["end"], reverse=call["reverse"])
        call["rows"] = [(i.key.decode(), i.version, i.value.decode()) for i in items if b"/" not in i.key]


@click.group()
def main() -> None:
    pass


@main.command()
@click.argument("name")
@click.argument("threads", type=int)
@click.argument("pause_s", type=float)
@click.argument("urls", nargs=-1)
def work(name: str, threads: int, pause_s: float, urls: tuple[str, ...]) -> None:
    """Half of the clients find each key's leader, and the others leave it to the nodes to forward."""

    def run(number: int) -> list[dict]:
        endpoints = random.Random(f"{name} {number}").sample(urls, len(urls))
        with kvstore.Client(endpoints, discover=number % 2 == 0) as client:
            return Worker(client, f"{name}.{number}").run(pause_s)

    with ThreadPoolExecutor(threads) as pool:
        json.dump([call for calls in pool.map(run, range(threads)) for call in calls], sys.stdout)


@main.command()
@click.argument("urls", nargs=-1)
def watch(urls: tuple[str, ...]) -> None:
    """Prints a line once the watch stands, and at the end each put of a register as its key and version."""
    puts, unfinished = [], set(REGISTERS)
    with kvstore.Client(urls) as client, client.watch(prefix="k") as events:
        print(kvstore.__file__, flush=True)
        for event in events:
            if event.value == LAST_VALUE:
                unfinished.discard(event.key.decode())
            elif event.type == "put" and b"/" not in event.key:
                puts.append((event.key.decode(), event.version))
            if not unfinished:
                break
    json.dump(puts, sys.stdout)


if __name__ == "__main__":
    main()

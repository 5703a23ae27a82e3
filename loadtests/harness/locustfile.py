"""YCSB A to F and rising keys, as Locust users. Start them with `python -m loadtests.ycsb`.

A request fails if its answer is wrong: a value that was never written to its key, a version older than
one acknowledged before the request began, or a scan that is out of order or skips a record.
"""

import os
import random
import time
from argparse import ArgumentParser
from bisect import bisect_left
from collections.abc import Callable
from itertools import count, cycle, pairwise
from typing import Any

import orjson
from locust import FastHttpUser, events, task
from locust.env import Environment

from loadtests.harness.records import PREFIX, Zipfian, key_of, revision_of, value_of


class Ledger:
    """What the users of this process know to be stored."""

    def __init__(self, records: int, endpoints: list[str]) -> None:
        self.by_age = [key_of(number) for number in range(records)]
        self.loaded = sorted(self.by_age)
        self.versions: dict[str, int] = {}
        self.zipfian = Zipfian(records)
        self.endpoints = cycle(endpoints)
        # The clock keeps this run's new keys apart from those of earlier runs, and above them.
        self.numbers = count(time.time_ns())

    def popular(self) -> str:
        return self.by_age[self.zipfian.draw()]

    def recent(self) -> str:
        return self.by_age[-1 - self.zipfian.draw()]

    def saw(self, key: str, response: Any) -> int:
        version = int(response.headers["ETag"].strip('"'))
        self.versions[key] = max(version, self.versions.get(key, 0))
        return version


ledger: Ledger


def _add_options(parser: ArgumentParser) -> None:
    parser.add_argument("--records", type=int, default=10_000, help="How many records were loaded")
    parser.add_argument("--endpoints", default="http://127.0.0.1:7400", help="URLs to spread the users over")


def _prepare(environment: Environment, **_: object) -> None:
    global ledger
    options: Any = environment.parsed_options
    ledger = Ledger(options.records, options.endpoints.split(","))


events.init_command_line_parser.add_listener(_add_options)  # type: ignore[no-untyped-call]
events.test_start.add_listener(_prepare)  # type: ignore[no-untyped-call]


class StoreUser(FastHttpUser):
    abstract = True
    #: How often each of the methods below is called.
    mix: tuple[tuple[str, int], ...]

    def __init__(self, environment: Environment) -> None:
        self.host = next(ledger.endpoints)
        super().__init__(environment)
        token = os.environ.get("KVSTORE_TOKEN")
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}

    @task
    def operate(self) -> None:
        names, shares = zip(*self.mix, strict=True)
        getattr(self, random.choices(names, shares)[0])()

    def read(self) -> None:
        self._get(ledger.popular())

    def read_recent(self) -> None:
        self._get(ledger.recent())

    def update(self) -> None:
        self._put("update", ledger.popular(), random.randrange(10**9), (200,))

    def insert(self) -> None:
        self._insert(key_of(next(ledger.numbers)))

    def append(self) -> None:
        self._insert(f"{PREFIX}event{next(ledger.numbers)}")

    def modify(self) -> None:
        """Losing the race to another user is a right answer."""
        key = ledger.popular()
        if (found := self._get(key)) is not None:
            revision = (revision_of(key, found.content) or 0) + 1
            self._put("modify", key, revision, (200, 412), **{"If-Match": found.headers["ETag"]})

    def scan(self) -> None:
        start, limit = ledger.popular(), random.randint(1, 100)

        def fault(response: Any) -> str | None:
            items = orjson.loads(response.content)["items"]
            keys = [item["key"] for item in items]
            if len(keys) > limit or keys[:1] != [start]:
                return "wrong bounds"
            if any(before >= after for before, after in pairwise(keys)):
                return "keys out of order"
            if any(revision_of(item["key"], item["value"].encode()) is None for item in items):
                return "a wrong value"
            first = bisect_left(ledger.loaded, start)
            due = {
                key for key in ledger.loaded[first : first + limit] if len(keys) < limit or key <= keys[-1]
            }
            return None if due <= set(keys) else "a skipped record"

        self._request("scan", f"/v1/range?prefix={PREFIX}&start={start}&limit={limit}", (200,), fault)

    def _get(self, key: str) -> Any:
        floor = ledger.versions.get(key, 0)

        def fault(response: Any) -> str | None:
            if revision_of(key, response.content) is None:
                return "a wrong value"
            return "a stale value" if ledger.saw(key, response) < floor else None

        return self._request("read", f"/v1/kv/{key}", (200,), fault)

    def _put(self, name: str, key: str, revision: int, statuses: tuple[int, ...], **headers: str) -> Any:
        floor = ledger.versions.get(key, 0)

        def fault(response: Any) -> str | None:
            fell = response.status_code != 412 and ledger.saw(key, response) <= floor
            return "a version that did not rise" if fell else None

        # Locust's client sends a put again if its connection drops.
        headers["Idempotency-Key"] = str(next(ledger.numbers))
        return self._request(name, f"/v1/kv/{key}", statuses, fault, value_of(key, revision), headers)

    def _insert(self, key: str) -> None:
        if self._put("insert", key, 0, (201,)) is not None:
            ledger.by_age.append(key)

    def _request(
        self,
        name: str,
        target: str,
        statuses: tuple[int, ...],
        fault: Callable[[Any], str | None],
        body: Any = None,
        headers: dict[str, str] | None = None,
    ) -> Any:
        """The response if it is right, else None."""
        method, headers = "PUT" if body else "GET", self._headers | (headers or {})
        with self.client.request(
            method, target, name, body, catch_response=True, headers=headers
        ) as response:
            problem = (
                fault(response) if response.status_code in statuses else f"status {response.status_code}"
            )
            if problem:
                response.failure(problem)
                return None
            response.success()
            return response


class A(StoreUser):
    mix = (("read", 50), ("update", 50))


class B(StoreUser):
    mix = (("read", 95), ("update", 5))


class C(StoreUser):
    mix = (("read", 100),)


class D(StoreUser):
    mix = (("read_recent", 95), ("insert", 5))


class E(StoreUser):
    mix = (("scan", 95), ("insert", 5))


class F(StoreUser):
    mix = (("read", 50), ("modify", 50))


class Rising(StoreUser):
    mix = (("append", 90), ("read_recent", 10))

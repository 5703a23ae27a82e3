"""The recipe "A copy in SQLite", as the manual prints it, in a process that is killed now and then."""

import random
import re
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

from kvstore import Client
from loadtests.harness.bank import TOTAL
from loadtests.harness.cluster import Cluster, wait_for
from loadtests.harness.report import Report

_RECIPES = Path(__file__).parents[2] / "docs" / "recipes.md"
#: The recipe ends each of its transactions by setting the version, so this sees every state that it commits.
_AUDIT = """
    CREATE TABLE IF NOT EXISTS audits (version, total);
    CREATE TRIGGER IF NOT EXISTS audit AFTER UPDATE ON progress BEGIN
        INSERT INTO audits SELECT NEW.version, sum(CAST(CAST(value AS TEXT) AS INTEGER)) FROM items
        WHERE CAST(key AS TEXT) LIKE '%/account';
    END;
"""


class Copier:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._file = cluster.directory / "copy.sqlite"
        self._process: subprocess.Popen[bytes] | None = None
        self._kill_at = 0.0
        self._starts = 0
        self._crashes = 0

    def step(self) -> None:
        if time.monotonic() >= self._kill_at:
            self.kill()
            self._start()
            self._kill_at = time.monotonic() + random.uniform(2, 30)

    def kill(self) -> None:
        if process := self._process:
            self._crashes += process.poll() is not None
            process.kill()
            process.wait()
            self._process = None

    def check(self, report: Report) -> None:
        """Once nothing writes any more."""
        self.kill()
        self._start()
        with Client([node.url for node in self._cluster.running]) as db:
            items = [(item.key, item.value) for item in db.range(prefix="k")]

        def is_current() -> bool:
            return self._query("SELECT key, value FROM items ORDER BY key") == items

        with suppress(TimeoutError):
            wait_for(is_current, "the copy to catch up")
        self.kill()
        report.check(
            is_current() and not self._crashes,
            f"the copy in SQLite has the store's {len(items)} keys, after {self._starts} starts "
            f"and {self._crashes} crashes of its own",
        )
        versions, totals = zip(*self._query("SELECT version, total FROM audits ORDER BY rowid"), strict=True)
        report.check(set(totals) == {TOTAL}, f"its {len(totals):,} commits had the totals {set(totals)}")
        report.check(None not in versions and list(versions) == sorted(versions), "it never had to load anew")

    def _query(self, query: str) -> list[tuple[object, ...]]:
        with closing(sqlite3.connect(self._file, timeout=30)) as copy:
            return copy.execute(query).fetchall()

    def _start(self) -> None:
        start, *blocks = re.findall(r"^```python\n(.*?)^```", _RECIPES.read_text(), re.MULTILINE | re.DOTALL)
        lines = [
            start.replace('"http://127.0.0.1:7400"', repr(self._cluster.urls)),
            next(block for block in blocks if "def open_copy" in block),
            f"copy = open_copy({str(self._file)!r})",
            f"copy.executescript({_AUDIT!r})",
            "while True: refresh_copy(copy, 'k', 10)",
        ]
        with open(self._cluster.directory / "copier.log", "ab") as log:
            self._process = subprocess.Popen([sys.executable, "-c", "\n".join(lines)], stderr=log)
        self._starts += 1

"""For runs that follow the operators' docs: the pages' commands, and clients that must not notice."""

import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import kvstore
from loadtests.harness.report import Report

CHECKOUT = Path(__file__).parents[2]
PROGRAMS = Path(sys.executable).parent
_PAGES = "install", "maintenance", "recovery"


def printed(heading: str, number: int = 0, pages: tuple[str, ...] = _PAGES) -> str:
    """A block of commands from the pages."""
    text = "".join((CHECKOUT / f"docs/{name}.md").read_text() for name in pages)
    return str(re.findall(r"```sh\n(.*?)```", text.partition(f"# {heading}\n")[2], re.DOTALL)[number])


@contextmanager
def sdk_load(report: Report, connect: Callable[[], kvstore.Client], what: str) -> Iterator[None]:
    """Four threads write, read back and scan. Any error fails the check, as does a lost write."""
    stop = threading.Event()

    def work(prefix: str) -> int:
        count = 0
        with connect() as db:
            while not stop.wait(0.005):
                db.put(key := f"{prefix}{count:08}", key, if_version=0)
                count += 1
                if db.get(key) is None or (count % 20 == 0 and db.count(prefix=prefix) != count):
                    raise LookupError(f"{key} or an earlier key is missing")
            if sum(1 for _ in db.range(prefix=prefix)) != count:
                raise LookupError(f"a key under {prefix} is missing")
        return count

    with ThreadPoolExecutor(4) as pool:
        workers = [pool.submit(work, f"{letter}/{what}/") for letter in "ahpz"]
        try:
            time.sleep(1)
            yield
        finally:
            stop.set()
    errors = [repr(error) for worker in workers if (error := worker.exception())]
    writes = sum(worker.result() for worker in workers if not worker.exception())
    report.check(writes and not errors, f"{what}: {writes:,} writes read back; errors: {errors or 'none'}")

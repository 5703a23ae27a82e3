"""The SDK as part of somebody's program: what it imports, and where it can run."""

import asyncio
import inspect
import runpy
import subprocess
import sys
import time

import pytest

import kvstore
from kvstore import AsyncClient, Client, keys
from kvstore.client import items, sources


def run_python(source, *arguments):
    done = subprocess.run(
        [sys.executable, "-c", source, *arguments], capture_output=True, text=True, timeout=120
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_the_sdk_and_the_node_do_not_load_each_other():
    report = "import sys; print(*sys.modules)"
    loaded = run_python(f"from kvstore import Client; {report}").split()
    ours = [name for name in loaded if name.startswith(("kvstore.", "kvstore_"))]
    assert [name for name in ours if not name.startswith("kvstore.client")] == ["kvstore.release"]
    assert not {"aiohttp", "asyncio", "lmdb"} & set(loaded)
    assert not {"aiohttp", "http.client", "tenacity"} & set(
        run_python(f"import kvstore.node; {report}").split()
    )


def test_both_clients_have_the_same_methods():
    def face(kind):
        methods = {name: m for name, m in vars(kind).items() if name == "__init__" or name[0] != "_"}
        return {
            name: [
                (each.name, each.kind, each.default)
                for each in inspect.signature(getattr(method, "fget", method)).parameters.values()
            ]
            for name, method in methods.items()
        }

    assert face(Client) == face(AsyncClient)
    assert all(getattr(kvstore, name).__name__ == name for name in kvstore.__all__)
    assert (items.MAX_KEY_BYTES, items.MAX_VALUE_BYTES) == (keys.MAX_KEY_BYTES, keys.MAX_VALUE_BYTES)


@pytest.mark.parametrize(("platform", "clock"), [("linux", "CLOCK_BOOTTIME"), ("darwin", "CLOCK_MONOTONIC")])
def test_a_lock_is_timed_by_a_clock_that_runs_while_the_machine_sleeps(monkeypatch, platform, clock):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        patch.setattr(time, clock, "the clock that runs on", raising=False)
        patch.setattr(time, "clock_gettime", {"the clock that runs on": 7.0}.get)
        assert runpy.run_path(sources.__file__)["REAL"].now() == 7.0


GEVENT = """
from gevent import monkey; monkey.patch_all()
import sys, gevent, kvstore
url, p = sys.argv[1:]
with kvstore.Client(url) as db, db.watch(prefix=p) as events:
    waiting = gevent.spawn(lambda: len(list(events)))  # would hang the rest, if it did not yield
    gevent.sleep(0)
    updates = [gevent.spawn(db.update, p, lambda old: (old or b"") + b"x") for _ in range(8)]
    gevent.joinall(updates, raise_error=True)
    db.put_many({p + "a": "1"})
    print(db.get(p).value.decode(), db.count(prefix=p))
    events.close()
    waiting.get()
"""

FORK = """
import os, sys, threading, warnings, kvstore
url, p = sys.argv[1:]
db = kvstore.Client(url, discover=False)
db.put_many({p + "parent": "parent", p + "child": "child"})
assert threading.active_count() == 1
# Python asks the kernel, which counts a thread for a moment after it has been joined.
warnings.filterwarnings("ignore", "This process .* is multi-threaded")
name = "parent" if os.fork() else "child"
assert all(db.get(p + name).value == name.encode() for _ in range(100))
if name == "parent":
    print(os.wait()[1])
"""


def test_under_gevent(shared_cluster, p):
    assert run_python(GEVENT, shared_cluster.urls[0], p) == "xxxxxxxx 2\n"


def test_after_a_fork(shared_cluster, p):
    assert run_python(FORK, shared_cluster.urls[0], p) == "0\n"


async def test_inside_a_running_loop(shared_cluster, p):
    with Client(shared_cluster.urls) as blocking:
        blocking.put_many({p + b"a": "1", p + b"b": "2"})
    async with AsyncClient(shared_cluster.urls) as db:
        assert await db.put_many((b"copy/" + item.key, item.value) async for item in db.range(prefix=p)) == 2
        burst = await asyncio.gather(*(db.get(b"copy/" + p + b"b") for _ in range(300)))
        assert {item.value for item in burst} == {b"2"}


async def test_a_cancelled_watch_can_go_on(shared_cluster, p):
    async with AsyncClient(shared_cluster.urls) as db, db.watch(prefix=p) as events:
        waiting = asyncio.ensure_future(anext(events))
        await asyncio.sleep(0)
        waiting.cancel()
        await asyncio.wait([waiting])
        assert waiting.cancelled()
        assert await db.put(p, "1") == (await anext(events)).version

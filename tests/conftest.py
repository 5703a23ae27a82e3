"""Fixtures that give a test running nodes, in its own process or as real `kvstore serve` processes."""

import asyncio
from contextlib import ExitStack
from itertools import count

import pytest
from aiohttp.test_utils import BaseTestServer
from yarl import URL

from kvstore.release import PREVIOUS_PROTOCOL, PROTOCOL
from kvstore_api.config import Config
from loadtests.harness.cluster import Cluster


class Ring:
    """Nodes on the test's own event loop, with real disks and sockets."""

    def __init__(self, directory):
        self.servers = []
        self._directories = (directory / f"node{number}" for number in count(1))

    @property
    def urls(self):
        return [server.url for server in self.servers]

    async def add(self, wait=True, **options):
        """Start a node with these `Config` fields. By default it founds the ring or joins it."""
        from kvstore_api.server import Server

        join = tuple(server.address for server in self.servers)
        defaults = {"listen": "127.0.0.1:0", "data_dir": next(self._directories), "join": join}
        server = Server(Config(**defaults | options))
        await server.start()
        self.servers.append(server)
        async with asyncio.timeout(60):
            while wait and not server.node.ready:
                await asyncio.sleep(0.01)
        return server

    async def start(self, nodes, **options):
        for _ in range(nodes):
            await self.add(**options)
        await self.settled()
        return self

    async def settled(self):
        from kvstore.operations import Failure

        async with asyncio.timeout(60):
            while True:
                try:
                    view = await self.servers[0].node.admin.cluster()
                except Failure:
                    view = {"settled": False}
                if view["settled"] and sum(n["state"] == "up" for n in view["nodes"]) == len(self.servers):
                    return view
                await asyncio.sleep(0.05)

    async def remove(self, server, gracefully=False):
        self.servers.remove(server)
        await server.stop(gracefully)
        assert not server.failure.done(), server.failure.result()

    async def close(self):
        servers, self.servers = self.servers, []
        await asyncio.gather(*(server.stop(gracefully=False) for server in servers))
        assert not [server.failure.result() for server in servers if server.failure.done()]


class RunningNode(BaseTestServer):
    """Lets pytest-aiohttp's client talk to a node, with each path sent exactly as written."""

    def __init__(self, url):
        super().__init__()
        self.url = url

    async def _make_runner(self, **kwargs):
        raise NotImplementedError

    async def start_server(self, loop=None, **kwargs):
        pass

    def make_url(self, path):
        return URL(self.url + path, encoded=True)


@pytest.fixture
async def ring(tmp_path):
    """An in-process ring with no nodes yet: `await ring.start(3)`, or `await ring.add(**options)`."""
    ring = Ring(tmp_path)
    yield ring
    await ring.close()


@pytest.fixture
async def server(ring):
    """One in-process node that has founded a cluster. It has `url`, `address` and `node`."""
    return await ring.add()


@pytest.fixture
def connect(aiohttp_client):
    """`await connect(server, **session_options)` gives an HTTP client for a node."""
    return lambda server, **options: aiohttp_client(RunningNode(server.url), **options)


@pytest.fixture
async def http(server, connect):
    """An HTTP client for `server`: `await http.put("/v1/kv/a", data=b"1")`."""
    return await connect(server)


@pytest.fixture
def make_cluster(tmp_path):
    """`make_cluster(*flags).start(3)` gives real processes, which are killed when the test ends."""
    numbers = count(1)
    with ExitStack() as clusters:
        yield lambda *flags, **options: clusters.enter_context(
            Cluster(tmp_path / f"cluster{next(numbers)}", *flags, **options)
        )


@pytest.fixture(scope="session")
def shared_cluster(tmp_path_factory):
    """Three real processes for the whole run. Keep to a prefix of your own, and leave the nodes be."""
    with Cluster(tmp_path_factory.mktemp("shared")) as cluster:
        yield cluster.start(3)


@pytest.fixture(params=[PREVIOUS_PROTOCOL, PROTOCOL], ids=["before the upgrade", "with a short past"])
def both_releases(request, monkeypatch):
    """Runs a story by the previous release's rules too. The past is short, so that only leases keep it."""
    monkeypatch.setattr("tests.story.Story.defaults", {"protocol": request.param, "keep_past_s": 1})
    return request.param

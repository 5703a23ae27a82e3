"""One suite for both clients: `AsyncClient` runs on a loop of its own, behind a blocking face."""

import asyncio
import inspect
import threading
import uuid
from collections.abc import AsyncIterator
from contextlib import ExitStack, closing

import pytest

from kvstore import (
    AsyncChanges,
    AsyncClient,
    AsyncLock,
    AsyncPast,
    AsyncSpace,
    AsyncSpread,
    AsyncWatch,
    Client,
)
from tests.client.proxy import Proxy


class Blocking:
    def __init__(self, target, loop):
        self._target = target
        self._loop = loop

    def __getattr__(self, name):
        attribute = getattr(self._target, name)
        if not inspect.ismethod(attribute):
            return attribute
        return lambda *args, **kwargs: self._wait(lambda: attribute(*args, **kwargs))

    def _wait(self, call):
        async def run():
            result = call()
            result = await result if inspect.isawaitable(result) else result
            if isinstance(result, AsyncWatch | AsyncChanges):
                await result.__aenter__()
            if isinstance(result, AsyncLock):
                return BlockingLock(result, self._loop)
            is_view = isinstance(result, AsyncIterator | AsyncSpread | AsyncSpace | AsyncPast)
            return Blocking(result, self._loop) if is_view else result

        return asyncio.run_coroutine_threadsafe(run(), self._loop).result()

    def __iter__(self):
        return self

    def __next__(self):
        try:
            return self._wait(lambda: anext(self._target))
        except StopAsyncIteration:
            raise StopIteration from None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


class BlockingLock(Blocking):
    def __enter__(self):
        self._wait(self._target.__aenter__)
        return self

    def __exit__(self, *exception):
        self._wait(lambda: self._target.__aexit__(*exception))


@pytest.fixture(scope="session")
def background_loop():
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    yield loop
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


@pytest.fixture
def make_either(background_loop):
    with ExitStack() as clients:

        def make(kind, *args, **options):
            if kind == "blocking":
                return clients.enter_context(Client(*args, **options))
            return clients.enter_context(Blocking(AsyncClient(*args, **options), background_loop))

        yield make


@pytest.fixture(params=["blocking", "async"])
def make_client(request, make_either):
    return lambda *args, **options: make_either(request.param, *args, **options)


@pytest.fixture
def db(make_client, shared_cluster):
    return make_client(shared_cluster.urls, discover=False)


@pytest.fixture
def p():
    """A prefix of the test's own."""
    return f"{uuid.uuid4().hex[:12]}/".encode()


@pytest.fixture
def proxy(shared_cluster):
    with closing(Proxy(shared_cluster.nodes[0].address)) as proxy:
        yield proxy

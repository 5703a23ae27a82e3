"""Carries out plans on asyncio, over aiohttp."""

import asyncio
import inspect
import io
import os
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Coroutine, Generator, Iterable
from contextlib import suppress
from functools import partial
from typing import Any, Protocol

import aiohttp
from yarl import URL

from kvstore.client.async_gathering import AsyncGathering
from kvstore.client.batches import Load
from kvstore.client.errors import Error
from kvstore.client.pages import Paged
from kvstore.client.session import Session
from kvstore.client.steps import (
    Join,
    NoAnswer,
    NotSent,
    Plan,
    ReadStream,
    Reply,
    Send,
    Sleep,
    Spawn,
    Step,
    T,
    TimedOut,
    drive,
)
from kvstore.client.together import Call
from kvstore.client.transport import Transport

#: Further calls wait, so that a burst of tasks does not open a connection each.
CALLS_AT_ONCE = 128
#: How long a task that has been cancelled stays for its clean-up, however often it is cancelled again.
CLEAN_UP_S = 2.0
#: A loop refers to its tasks only weakly.
_shielded: set[asyncio.Task[Any]] = set()


class Runner(Protocol):
    def __call__(self, plan: Plan[T], /) -> Coroutine[Any, Any, T]: ...


class Caller(Protocol):
    def __call__(self, call: Call[T], /) -> Coroutine[Any, Any, T]: ...


class Shield(Protocol):
    def __call__(self, work: Coroutine[Any, Any, T], /) -> Awaitable[T]: ...


class _Done:
    """What a write of a transaction returns. It is only noted down, so it may be awaited or not."""

    def __await__(self) -> Generator[None, None, None]:
        yield from ()


DONE = _Done()


async def iterate(run: Runner, scan: Paged[T]) -> AsyncIterator[T]:
    while page := await run(scan.next()):
        for each in page:
            yield each


async def load_all(run: Runner, load: Load[T], entries: Iterable[T] | AsyncIterable[T]) -> int:
    try:
        if isinstance(entries, AsyncIterable):
            async for entry in entries:
                if load.add(entry):
                    await run(load.send())
        else:
            for entry in entries:
                if load.add(entry):
                    await run(load.send())
        await run(load.finish())
    except Exception as error:
        await run(load.abandon(error))
        raise
    return load.written


def result_of(returned: Awaitable[T]) -> Awaitable[T]:
    """The result of a transaction's function."""
    if not inspect.isawaitable(returned):
        raise TypeError("AsyncClient.transact takes a coroutine function: write async def")
    return returned


def _start(work: Coroutine[Any, Any, T], among: set[asyncio.Task[Any]]) -> asyncio.Task[T]:
    def forget(task: asyncio.Task[T]) -> None:
        among.discard(task)
        if not task.cancelled():
            task.exception()  # If its caller was cancelled, nobody is left to hear of it.

    among.add(task := asyncio.create_task(work))
    task.add_done_callback(forget)
    return task


async def run_shielded(work: Coroutine[Any, Any, T], among: set[asyncio.Task[Any]] = _shielded) -> T:
    """Do a clean-up in a task of its own, which goes on if the caller is cancelled.

    anyio cancels a task again at every `await`, so in the caller's task no request would get out. Such a
    caller also stays a little, since the loop may end as soon as it has left.
    """
    loop, caller = asyncio.get_running_loop(), asyncio.current_task()
    stay_until = loop.time() + (CLEAN_UP_S if caller and caller.cancelling() else 0)
    task = _start(work, among)
    try:
        return await asyncio.shield(task)
    except asyncio.CancelledError:
        while not task.done() and (left_s := stay_until - loop.time()) > 0:
            with suppress(asyncio.CancelledError):
                await asyncio.wait([task], timeout=left_s)
        raise


def _problem(error: Exception, timeout_s: float) -> NotSent | NoAnswer:
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        return NotSent.because(error.certificate_error, error.certificate_error)
    if isinstance(error, aiohttp.ClientConnectorError):
        refused = isinstance(error.os_error, ConnectionError) and error.errno
        return NotSent.because(error.os_error, os.strerror(refused) if refused else error.strerror)
    if isinstance(error, aiohttp.ClientHttpProxyError):
        return NotSent(f"cannot connect (the proxy answers {error.status})")
    if isinstance(error, aiohttp.ConnectionTimeoutError):
        return NotSent("cannot connect (timed out)")
    if isinstance(error, TimeoutError):
        return TimedOut(timeout_s)
    return NoAnswer(f"the connection broke ({error})")


async def _send_once(
    request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    """Left alone, aiohttp sends a PUT or DELETE again after these errors, and reports only the second try."""
    try:
        return await send(request)
    except (aiohttp.ClientOSError, aiohttp.ServerDisconnectedError) as error:
        raise _problem(error, 0) from error


class AsyncDriver:
    """Runs plans on the caller's event loop."""

    def __init__(self, transport: Transport) -> None:
        self._tls, self._proxy = transport
        self._loop: asyncio.AbstractEventLoop | None = None
        self._http: aiohttp.ClientSession | None = None
        self._tasks: set[asyncio.Task[Any]] = set()
        self._clean_ups: set[asyncio.Task[Any]] = set()
        self._slots = asyncio.Semaphore(CALLS_AT_ONCE)
        self._closed = False

    def check_loop(self) -> None:
        """Its connections and tasks belong to the loop that first used it."""
        self._loop = self._loop or asyncio.get_running_loop()
        if self._loop is not asyncio.get_running_loop():
            raise Error("this AsyncClient belongs to another event loop: make one inside each asyncio.run")

    async def close(self) -> None:
        if self._loop and self._loop.is_closed():  # Its tasks and connections have ended with it.
            self._closed, self._http = True, None
            return
        self.check_loop()
        if self._clean_ups:
            await asyncio.wait(self._clean_ups)
        self._closed = True
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        if self._http:
            await self._http.close()

    async def clean_up(self, work: Coroutine[Any, Any, T]) -> T:
        """Shield `work` from cancellation, and keep the connections open until it is done."""
        return await run_shielded(work, self._clean_ups)

    def gather_calls(self, session: Session) -> Caller:
        gathering = AsyncGathering(session, self.run, self.run_limited, partial(_start, among=self._tasks))

        def call(call: Call[T]) -> Coroutine[Any, Any, T]:
            self.check_loop()
            return gathering.call(call)

        return call

    async def run_limited(self, plan: Plan[T]) -> T:
        """Run it as one of `CALLS_AT_ONCE`. Watches and locks wait for long, so they take no slot."""
        self.check_loop()
        async with self._slots:
            return await drive(plan, self._take)

    async def run(self, plan: Plan[T]) -> T:
        self.check_loop()
        return await drive(plan, self._take)

    async def _take(self, step: Step) -> Any:
        try:
            match step:
                case Send():
                    return await self._send(step)
                case ReadStream():
                    async with asyncio.timeout(step.timeout_s):
                        return await step.stream.content.readany()
                case Sleep():
                    return await asyncio.sleep(step.seconds)
                case Spawn():
                    return _start(self.run(step.plan), self._tasks)
                case Join():
                    return await step.handle
        except (aiohttp.ClientError, OSError) as error:
            raise _problem(error, getattr(step, "timeout_s", 0)) from error

    async def _send(self, send: Send) -> Reply:
        if self._closed:
            raise Error("the client is closed")
        if self._http is None:
            self._http = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(limit=0, ssl=self._tls or True),
                cookie_jar=aiohttp.DummyCookieJar(),
                middlewares=[_send_once],
            )
        proxy = self._proxy
        # Inside a tunnel, the node would get the proxy's password.
        headers = send.headers | proxy.headers if proxy and send.node.startswith("http:") else send.headers
        async with asyncio.timeout(send.timeout_s):
            response = await self._http.request(
                send.method,
                URL(send.node + send.target, encoded=True),
                headers=headers,
                proxy=f"http://{proxy.address}" if proxy else None,
                proxy_headers=proxy.headers if proxy else None,
                data=io.BytesIO(send.body) if send.body and len(send.body) > 1 << 20 else send.body,
                allow_redirects=False,
                timeout=aiohttp.ClientTimeout(connect=send.connect_timeout_s),
            )
            if send.stream and response.status == 200:
                return Reply(200, response.headers, b"", response)
            async with response:
                return Reply(response.status, response.headers, await response.read())

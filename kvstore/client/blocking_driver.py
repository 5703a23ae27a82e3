"""Carries out plans with blocking calls, over urllib3. There is no event loop, so gevent can patch it."""

import os
import ssl
import threading
import time
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

import urllib3
from urllib3.exceptions import ConnectTimeoutError, HTTPError, ReadTimeoutError

from kvstore.client.errors import Error
from kvstore.client.steps import (
    Join,
    NoAnswer,
    NotSent,
    Plan,
    Read,
    Reply,
    Send,
    Sleep,
    Spawn,
    Step,
    T,
    TimedOut,
)

#: Idle connections kept for each node. More are opened when more threads need them.
KEPT_CONNECTIONS = 64


class BlockingStream:
    def __init__(self, response: urllib3.BaseHTTPResponse) -> None:
        self._response = response
        self._socket = getattr(response.connection, "sock", None)
        self._reading = threading.Lock()

    def read(self, timeout_s: float) -> bytes:
        try:
            with self._reading:
                if self._socket:
                    self._socket.settimeout(timeout_s)
                return self._response.read1(1 << 16)
        except (HTTPError, OSError) as error:
            raise _problem(error, timeout_s) from error

    def close(self) -> None:
        with suppress(OSError, ValueError, RuntimeError):  # it is closed already
            self._response.shutdown()  # wakes a thread that is reading
        with self._reading:
            self._response.close()


def _problem(error: BaseException, timeout_s: float) -> NotSent | NoAnswer:
    cause = error
    while inner := cause.__cause__ or next((a for a in cause.args if isinstance(a, BaseException)), None):
        cause = inner
    if isinstance(cause, ssl.SSLCertVerificationError):
        return NotSent(
            f"its certificate is not trusted ({cause.verify_message}): check the CA file and the host"
        )
    reason = getattr(cause, "strerror", None) or str(cause)
    if isinstance(error, ConnectTimeoutError) or getattr(cause, "reason", "") == "WRONG_VERSION_NUMBER":
        return NotSent(f"cannot connect ({reason})")
    if isinstance(error, ReadTimeoutError) or isinstance(cause, TimeoutError):
        return TimedOut(timeout_s)
    return NoAnswer(f"the connection broke ({reason})")


class BlockingDriver:
    def __init__(self, tls: ssl.SSLContext | None) -> None:
        self._tls = tls
        self._closed = False
        self._open_pools()

    def _open_pools(self) -> None:
        self._pools = urllib3.PoolManager(256, maxsize=KEPT_CONNECTIONS, ssl_context=self._tls)
        self._pid = os.getpid()

    def close(self) -> None:
        self._closed = True
        self._pools.clear()

    def run(self, plan: Plan[T]) -> T:
        try:
            step = next(plan)
            while True:
                try:
                    result = self._take(step)
                except Exception as error:
                    step = plan.throw(error)
                else:
                    step = plan.send(result)
        except StopIteration as stop:
            value: T = stop.value
            return value
        finally:
            plan.close()

    def _take(self, step: Step) -> Any:
        match step:
            case Send():
                return self._send(step)
            case Read():
                return step.stream.read(step.timeout_s)
            case Sleep():
                return time.sleep(step.seconds)
            case Spawn():
                future: Future[Any] = Future()
                threading.Thread(target=self._fulfil, args=(step.plan, future), daemon=True).start()
                return future
            case Join():
                return step.handle.result()

    def _fulfil(self, plan: Plan[T], future: Future[T]) -> None:
        try:
            future.set_result(self.run(plan))
        except BaseException as error:
            future.set_exception(error)

    def _send(self, send: Send) -> Reply:
        if self._closed:
            raise Error("the client is closed")
        if self._pid != os.getpid():  # sharing the parent's connections, each could read the other's answers
            self._open_pools()
        # urllib3 also holds the sending of the whole body to the connect timeout.
        connect_s = send.timeout_s if send.body and len(send.body) > 1 << 16 else send.connect_timeout_s
        try:
            response = self._pools.connection_from_url(send.node).urlopen(
                send.method,
                send.target,
                send.body,
                send.headers,
                retries=False,
                redirect=False,
                assert_same_host=False,
                timeout=urllib3.Timeout(connect=connect_s, read=send.timeout_s),
                preload_content=not send.stream,
            )
            if send.stream and response.status == 200:
                return Reply(200, response.headers, b"", BlockingStream(response))
            return Reply(response.status, response.headers, response.data)
        except (HTTPError, OSError) as error:
            raise _problem(error, send.timeout_s) from error

"""Carries out plans with blocking calls. There is no event loop, so gevent can patch all of it."""

import inspect
import threading
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from typing import Any, Protocol

from kvstore.client.batches import Load
from kvstore.client.blocking_gathering import BlockingGathering
from kvstore.client.connections import Connections
from kvstore.client.pages import Paged
from kvstore.client.session import Session
from kvstore.client.steps import Join, Plan, ReadStream, Send, Sleep, Spawn, Step, T
from kvstore.client.together import Call
from kvstore.client.transport import Transport


class Runner(Protocol):
    def __call__(self, plan: Plan[T], /) -> T: ...


class Caller(Protocol):
    def __call__(self, call: Call[T], /) -> T: ...


def iterate(run: Runner, scan: Paged[T]) -> Iterator[T]:
    while page := run(scan.next()):
        yield from page


def load_all(run: Runner, load: Load[T], entries: Iterable[T]) -> int:
    try:
        for entry in entries:
            if load.add(entry):
                run(load.send())
        run(load.finish())
    except Exception as error:
        run(load.abandon(error))
        raise
    return load.written


def result_of(returned: T) -> T:
    """The result of a transaction's function."""
    if inspect.iscoroutine(returned):
        returned.close()
        raise TypeError("a coroutine function is for AsyncClient.transact")
    return returned


class BlockingDriver:
    """Runs plans on the caller's thread."""

    def __init__(self, transport: Transport) -> None:
        self._connections = Connections(transport)

    def close(self) -> None:
        self._connections.close()

    def gather_calls(self, session: Session) -> Caller:
        return BlockingGathering(session, self.run).call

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
                return self._connections.send(step)
            case ReadStream():
                return step.stream.read(step.timeout_s)
            case Sleep():
                return time.sleep(step.seconds)
            case Spawn():
                future: Future[Any] = Future()
                thread = threading.Thread(target=self._run_into, args=(step.plan, future), daemon=True)
                thread.start()
                return thread, future
            case Join():
                thread, future = step.handle
                thread.join()  # No thread of a call outlives it, so its caller may fork.
                return future.result()

    def _run_into(self, plan: Plan[T], future: Future[T]) -> None:
        try:
            future.set_result(self.run(plan))
        except BaseException as error:
            future.set_exception(error)

"""What a plan can ask of its driver, and what it gets back."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Generator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

T = TypeVar("T")


@dataclass(slots=True)
class Send:
    """Make one HTTP request, exactly once. Gives a `Reply`, or raises `NotSent` or `NoAnswer`."""

    node: str
    method: str
    target: str
    headers: dict[str, str]
    body: bytes | None
    timeout_s: float
    #: Leave the body of a 200 to be read from `Reply.stream`.
    stream: bool = False

    @property
    def connect_timeout_s(self) -> float:
        return min(2.0, self.timeout_s / 2)


@dataclass(slots=True)
class ReadStream:
    """Give the next bytes of a stream, or none at its end. Raises `NoAnswer`."""

    stream: Any
    timeout_s: float


@dataclass(slots=True)
class Sleep:
    seconds: float


@dataclass(slots=True)
class Spawn:
    """Run a plan beside this one. Gives a handle for `Join`."""

    plan: Plan[Any]


@dataclass(slots=True)
class Join:
    """Wait for a spawned plan, and give its result or raise its error."""

    handle: Any


Step = Send | ReadStream | Sleep | Spawn | Join
Plan = Generator[Step, Any, T]


async def drive(plan: Plan[T], take: Callable[[Step], Awaitable[Any]]) -> T:
    """Have `take` carry out each step, and give the plan what that returns or raises."""
    try:
        step = next(plan)
        while True:
            try:
                result = await take(step)
            except Exception as error:
                step = plan.throw(error)
            else:
                step = plan.send(result)
    except StopIteration as stop:
        value: T = stop.value
        return value
    finally:
        plan.close()


class Stream(Protocol):
    """An answer whose body is read piece by piece."""

    def close(self) -> None: ...


@dataclass(slots=True)
class Reply:
    status: int
    #: Looked up in lower case.
    headers: Mapping[str, str]
    body: bytes
    stream: Stream | None = None


class NotSent(Exception):
    """No connection was made, so the node has not seen the request."""

    @classmethod
    def because(cls, error: Exception, reason: object) -> NotSent:
        if problem := getattr(error, "verify_message", None):
            return cls(f"its certificate is not trusted ({problem}): check the CA file and the host")
        if getattr(error, "reason", None) in ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE"):
            return cls("it does not speak TLS: use http://")
        return cls(f"cannot connect ({reason})")


class NoAnswer(Exception):
    """The node may have seen the request, but no whole answer came."""


class TimedOut(NoAnswer):
    """The request was sent, and its time ran out."""

    def __init__(self, timeout_s: float) -> None:
        super().__init__(f"no answer in {timeout_s:.1f} s")

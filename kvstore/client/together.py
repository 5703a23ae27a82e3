"""Calls on single keys that are made at the same time travel as one batch.

They share only their first attempt. A call that it does not settle goes on alone, in its caller's task or
thread, just as if that attempt had been its own. A node remembers an answer under the idempotency key *and*
the user's key, alike for a batch and for a lone write. So the batch's idempotency key is each call's own, as
long as no key is written twice in it.

A batch is answered when its slowest key is. So calls travel together only if the same nodes hold their keys,
and after a batch has waited in vain for a slice, they all travel alone for a while.

The drivers decide which calls are at the same time: `async_gathering.py` and `blocking_gathering.py`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, cast

import orjson

from kvstore.client.errors import Error, error_in_json
from kvstore.client.items import Json, consistency, target
from kvstore.client.session import Attempts, Problem, Session, is_transient, json_of, may_hide_a_write
from kvstore.client.steps import NoAnswer, Plan, Reply, T, TimedOut

#: A call with more bytes than this gains nothing from a batch.
LARGEST_BYTES = 16 << 10
#: Larger batches would be no faster, and many of them at once could overload a node.
_BATCH_CALLS = 64
_BATCH_BYTES = 32 << 10
_APART_S = 10.0
_JSON = {"Content-Type": "application/json"}


class Call(ABC, Generic[T]):
    """One operation on one key, whose arguments have been checked."""

    key: bytes
    #: Of its key and value.
    size: int
    writes = True
    stale = False

    @abstractmethod
    def operation(self) -> Json:
        """As a batch has it."""

    @abstractmethod
    def value_of(self, result: Json) -> T:
        """From a batch's result that is no error, or is a get's 404."""

    @abstractmethod
    def alone(self, session: Session, attempts: Attempts | None = None) -> Plan[T]: ...


@dataclass(slots=True)
class Unsettled:
    """A call has to go on alone: from the start, or from the attempt that it has shared."""

    attempts: Attempts | None = None
    problem: Problem | None = None
    #: Whether a proxy may have had it applied elsewhere.
    in_doubt: bool = False

    def go_on(self, session: Session, call: Call[T]) -> Plan[T]:
        return (yield from call.alone(session, (yield from self.pause())))

    def pause(self) -> Plan[Attempts | None]:
        """Until the next attempt is due. Gives the attempts to go on with, or None to begin anew."""
        if not (self.attempts and self.problem):
            return None
        attempts = self.attempts.branch(self.in_doubt)
        if is_transient(self.problem):
            yield from attempts.retry(self.problem)
            return attempts
        if attempts.in_doubt:
            raise attempts.final_error(cast(Error, self.problem))
        return None  # The refusal may have been for another call's sake.


ALONE = Unsettled()
#: A call's result in the batch, if that settles it.
Share = Json | Unsettled


def value_of(call: Call[T], result: Json) -> T:
    if result["status"] == 412:
        raise error_in_json(result)
    return call.value_of(result)


def company_of(session: Session, call: Call[Any]) -> Hashable | None:
    """Calls with the same may travel together. None if it must go alone."""
    if call.size > LARGEST_BYTES or session.sources.now() < session.apart_until:
        return None
    return call.writes, call.stale, session.cluster_map.holders(call.key, False)


def cut(calls: list[Call[Any]]) -> Iterator[list[int]]:
    """The places of one company's calls, for each batch that they need."""
    open_batches: list[list[int]] = []
    sizes: list[int] = []
    writes_of: dict[bytes, int] = {}
    for place, call in enumerate(calls):
        number = 0
        if call.writes:
            number = writes_of[call.key] = writes_of.get(call.key, -1) + 1
        if number == len(open_batches):
            open_batches.append([])
            sizes.append(0)
        open_batches[number].append(place)
        sizes[number] += call.size
        if len(open_batches[number]) >= _BATCH_CALLS or sizes[number] >= _BATCH_BYTES:
            yield open_batches[number]
            open_batches[number], sizes[number] = [], 0
    yield from filter(None, open_batches)


class Batch:
    """The attempt that some calls share."""

    def __init__(self, session: Session, calls: list[Call[Any]]) -> None:
        self._session = session
        self._calls = calls
        self._attempts = Attempts(session, write=calls[0].writes)
        #: For each call. It is right at every moment, since whoever sends the batch may be interrupted.
        self.shares: list[Share] = [ALONE] * len(calls)

    def send(self) -> Plan[None]:
        calls, attempts, first = self._calls, self._attempts, self._calls[0]
        path, key = (
            target("/v1/batch", consistency=consistency(first.stale)),
            None if first.stale else first.key,
        )
        body = orjson.dumps({"ops": [call.operation() for call in calls]})
        self.shares = [Unsettled(attempts, NoAnswer("it was interrupted"))] * len(calls)
        try:
            answer = yield from attempts.attempt("POST", path, key, body, _JSON)
        except Error:  # Nothing was sent, and each call will find out why.
            self.shares = [ALONE] * len(calls)
            return
        if isinstance(answer, Reply):
            try:
                results = json_of(answer)["results"]
                self.shares = [self._share(answer, result) for result, _ in zip(results, calls, strict=True)]
                return
            except (Error, LookupError, TypeError, ValueError):
                answer = NoAnswer("the answer is not that to a batch")
        if isinstance(answer, TimedOut):
            self._part()
        self.shares = [Unsettled(attempts, answer)] * len(calls)

    def _share(self, reply: Reply, result: Json) -> Share:
        if result["status"] in (200, 201, 404, 412):
            return result
        error = error_in_json(result)
        if error.code in ("unavailable", "outcome_unknown"):
            self._part()
        return Unsettled(self._attempts, error, self._calls[0].writes and may_hide_a_write(reply, error))

    def _part(self) -> None:
        self._session.apart_until = self._session.sources.now() + _APART_S

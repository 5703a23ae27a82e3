"""The messages of a transaction. The package's opening has their order.

Any request may be answered with `Described`, `Busy` or `Refused`, and then nothing was done.
"""

from __future__ import annotations

from typing import Annotated, ClassVar

import msgspec

from kvstore import gates
from kvstore.keys import Natural, Span
from kvstore.operations import Operation, Verdict
from kvstore.peers import DataMessage, Message
from kvstore.serving.forwarding import Refused
from kvstore.slices.commands import Operations, Prepare

CONFLICT = Refused(
    "conflict", "other transactions held these keys until the timeout, and nothing was applied; try again"
)


class Transact(DataMessage, frozen=True):
    operations: Annotated[list[Operation], msgspec.Meta(min_length=1)]
    request_id: Annotated[bytes, msgspec.Meta(max_length=32)]
    #: As in `Propose`.
    dated_ms: int
    #: How long it may wait for locks and other slices.
    wait_ms: Natural
    after: Natural = 0
    #: Whether it was found to add nothing under any quota, though its part in one slice does.
    frees: bool = False


class AskPrepare(DataMessage, frozen=True):
    """It is never sent again in doubt, since a part that came twice could be applied twice."""

    step: Prepare
    wait_ms: Natural
    #: Whether the transaction deletes a key, and whether the attempt holds locks in other slices.
    tidies: bool = False
    has_locks: bool = False
    #: As in `Transact`.
    frees: bool = False


class AskReady(DataMessage, frozen=True):
    """Answered with `Done` once the slice has shown that it commits, and no stalled part is in the way."""

    since: ClassVar[int] = gates.NO_LOCKS_WHILE_STALLED
    operations: Annotated[Operations, msgspec.Meta(min_length=1)]
    wait_ms: Natural


class Stalled(Message, frozen=True):
    """An attempt that holds locks would have had to wait for a stalled part. Nothing was done."""

    since: ClassVar[int] = gates.NO_LOCKS_WHILE_STALLED


class Judged(DataMessage, frozen=True):
    verdict: Verdict


class AskFinish(Message, frozen=True):
    attempt: bytes
    span: Span
    commit: bool
    version: Natural = 0


class AskDecision(Message, frozen=True):
    home: bytes
    attempt: bytes
    #: Whether "not yet" must be told from "never", which may cost a log entry.
    for_good: bool
    #: Unless it has committed, it must then do so above this, if ever.
    close_at: Natural = 0


class DecisionIs(Message, frozen=True):
    #: None if it has not committed so far.
    committed: bool | None
    version: Natural = 0

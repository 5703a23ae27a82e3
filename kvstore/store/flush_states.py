"""The states of a store's flushes and of its checkpoints, and what takes each from one to another.

The two run side by side, with at most one of each under way. They meet in one place: a flush of everything
cannot pass a checkpoint, and is `BLOCKED` until that ends.
"""

from __future__ import annotations

from enum import Enum, auto
from typing import TypeVar, cast


class Flush(Enum):
    IDLE = auto()
    #: It begins in the loop's next turn, and takes all that is written until then.
    SCHEDULED = auto()
    BLOCKED = auto()
    WRITING = auto()
    #: Another is to follow the one under way.
    WRITING_AND_WANTED = auto()
    CLOSED = auto()


class Checkpoint(Enum):
    IDLE = auto()
    #: The next flush takes everything.
    WANTED = auto()
    WRITING = auto()
    WRITING_AND_WANTED = auto()


class Event(Enum):
    WANTED = auto()
    BLOCKED = auto()
    #: It has taken its changes from the tables, so later ones need another.
    TAKEN = auto()
    #: A checkpoint is written only after the log that goes with it.
    BEGAN = auto()
    WRITTEN = auto()
    CLOSED = auto()


#: An event leaves a state as it is unless the pair is here.
TRANSITIONS: dict[tuple[Flush | Checkpoint, Event], Flush | Checkpoint] = {
    (Flush.IDLE, Event.WANTED): Flush.SCHEDULED,
    (Flush.SCHEDULED, Event.BLOCKED): Flush.BLOCKED,
    (Flush.BLOCKED, Event.WANTED): Flush.SCHEDULED,
    (Flush.SCHEDULED, Event.TAKEN): Flush.WRITING,
    (Flush.WRITING, Event.WANTED): Flush.WRITING_AND_WANTED,
    (Flush.WRITING, Event.WRITTEN): Flush.IDLE,
    (Flush.WRITING_AND_WANTED, Event.WRITTEN): Flush.SCHEDULED,
    **{(state, Event.CLOSED): Flush.CLOSED for state in Flush},
    (Checkpoint.IDLE, Event.WANTED): Checkpoint.WANTED,
    (Checkpoint.WANTED, Event.TAKEN): Checkpoint.IDLE,
    (Checkpoint.IDLE, Event.BEGAN): Checkpoint.WRITING,
    (Checkpoint.WANTED, Event.BEGAN): Checkpoint.WRITING_AND_WANTED,
    (Checkpoint.WRITING, Event.WANTED): Checkpoint.WRITING_AND_WANTED,
    (Checkpoint.WRITING, Event.WRITTEN): Checkpoint.IDLE,
    (Checkpoint.WRITING_AND_WANTED, Event.WRITTEN): Checkpoint.WANTED,
}

State = TypeVar("State", Flush, Checkpoint)


def after(state: State, event: Event) -> State:
    return cast(State, TRANSITIONS.get((state, event), state))

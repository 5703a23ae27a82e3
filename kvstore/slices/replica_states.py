"""The states in which a replica can be, what it may do in each, and what takes it from one to another.

A replica has two states at once: one of its data, and one of its vote. Both change only by `TRANSITIONS`.
For example, a follower meets a damaged row while it applies an entry, and is `STUCK`. The other replicas have
applied that entry, so they no longer have the row as it needs it, and it is `OUTRUN`. It asks for a copy, is
`INCOMPLETE` while that arrives, and then `WHOLE`. Its vote `COUNTS` throughout, since its log was never hurt.

Two facts of the *slice* limit a replica in any state, and are in its descriptor: while the slice is frozen
for a merge it serves nothing, and once the slice has gone on without the replica, that is retired and takes
no part. `retiring` has the rules for the second.
"""

from __future__ import annotations

from enum import Enum, auto
from typing import TypeVar, cast


class Data(Enum):
    """What a replica's keys are good for.

    A replica that is not `whole` only votes. That always agrees with the stored `ReplicaState.whole`.
    A `stuck` one applies nothing, but tries again at each tick. It ignores new entries, does not stand for
    election, and hands the lead over.
    An `unsound` one is not read, and gives no rows or copies to others. It may stand, since its log may be
    the only one that can win, but then hands the lead over.
    One that `wants_copy` refuses entries, so that its leader sends a copy.
    """

    # fmt: off
    #                    whole  stuck  unsound wants_copy
    BLANK             = False, False, False,  False, "It knows only the slice's id, and can but vote."
    INCOMPLETE        = False, False, False,  False, "A copy overwrites its keys, which mean nothing yet."
    WHOLE             = True,  False, False,  False, "It has every key, as of the entry that it last applied."
    STUCK             = True,  True,  False,  False, "The next entry needs a row that is being mended."
    OUTRUN            = True,  True,  False,  True,  "Nobody has that row, or merged half, any more."
    UNSOUND           = True,  False, True,   True,  "Some of its rows are wrong, and it cannot tell which."
    UNSOUND_AND_STUCK = True,  True,  True,   True,  "Both at once."
    ENDED             = False, False, False,  False, "It has given its keys up, and never does anything more."
    # fmt: on

    def __init__(self, whole: bool, stuck: bool, unsound: bool, wants_copy: bool, meaning: str) -> None:
        self.whole, self.stuck, self.unsound, self.wants_copy = whole, stuck, unsound, wants_copy


class Voice(Enum):
    """What a replica's votes and acknowledgements are worth."""

    COUNTS = auto()
    #: Its disk may have lost a vote, or entries that it acknowledged. `raft` says how it counts again.
    AMNESIC = auto()
    #: Its log has damaged rows. It is amnesic too, and takes no part in Raft until those are cut out.
    SILENT = auto()


class Event(Enum):
    #: A split, the end of a copy or the node's start has given it all its keys.
    FILLED = auto()
    COPY_BEGAN = auto()
    MET_DAMAGE = auto()
    #: It has applied the entry that it was stuck at, or no longer knows that to be committed.
    GOT_PAST_DAMAGE = auto()
    ROWS_CHANGED_ELSEWHERE = auto()
    FOUND_UNSOUND = auto()
    #: By an operator's order, since the slice has no sound replica.
    ACCEPTED_AS_IS = auto()
    ENDED = auto()

    MAY_HAVE_FORGOTTEN = auto()
    LOG_DAMAGED = auto()
    LOG_SALVAGED = auto()
    CAUGHT_UP = auto()


_LIVING: list[Data] = [state for state in Data if state is not Data.ENDED]

#: For each event, the states that it changes, and to what. It leaves any other state as it is.
TRANSITIONS: dict[Event, dict[Data, Data] | dict[Voice, Voice]] = {
    Event.FILLED: dict.fromkeys(_LIVING, Data.WHOLE),
    Event.COPY_BEGAN: dict.fromkeys(_LIVING, Data.INCOMPLETE),
    Event.MET_DAMAGE: {Data.WHOLE: Data.STUCK, Data.UNSOUND: Data.UNSOUND_AND_STUCK},
    Event.GOT_PAST_DAMAGE: {
        Data.STUCK: Data.WHOLE,
        Data.OUTRUN: Data.WHOLE,
        Data.UNSOUND_AND_STUCK: Data.UNSOUND,
    },
    Event.ROWS_CHANGED_ELSEWHERE: {Data.STUCK: Data.OUTRUN},
    Event.FOUND_UNSOUND: {
        Data.WHOLE: Data.UNSOUND,
        Data.STUCK: Data.UNSOUND_AND_STUCK,
        Data.OUTRUN: Data.UNSOUND_AND_STUCK,
    },
    Event.ACCEPTED_AS_IS: {Data.UNSOUND: Data.WHOLE, Data.UNSOUND_AND_STUCK: Data.STUCK},
    Event.ENDED: dict.fromkeys(_LIVING, Data.ENDED),
    Event.MAY_HAVE_FORGOTTEN: {Voice.COUNTS: Voice.AMNESIC},
    Event.LOG_DAMAGED: {Voice.COUNTS: Voice.SILENT, Voice.AMNESIC: Voice.SILENT},
    Event.LOG_SALVAGED: {Voice.SILENT: Voice.AMNESIC},
    Event.CAUGHT_UP: {Voice.AMNESIC: Voice.COUNTS},
}

State = TypeVar("State", Data, Voice)


def after(state: State, event: Event) -> State:
    return cast("dict[State, State]", TRANSITIONS[event]).get(state, state)

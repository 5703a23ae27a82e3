"""What happens when a read meets a damaged row.

Every row has a checksum. A read that finds a wrong one notes the place in `Store.damage`, and raises
`Damaged`. So no answer takes a damaged row for a value, or for an absent key. The error rises to a boundary:

    a request        This node says that it cannot answer, and the asker goes to another replica. Only if
                     none can answer does the client get 503. A copy that is refused so starts again.
                     See `if_damaged`, and `ReplicaReads`.
    an entry         An entry reads all that it needs before it writes. It is not applied, and the replica is
                     `STUCK` until it can be. If the row is in its log, it is `SILENT` too.
                     See `Replica._apply_committed`, `Replica._step` and `replica_states`.
    a chore          Its round ends there, and the next begins as usual. See `scheduler`.

What was changed before the read stays changed. So code under a boundary does its reads first. Damage that
rises past all three is a bug, and ends the process.

A leader also looks ahead at some rows, only to save work or to keep an entry from getting stuck. Such a look
is `Table.peek`, or has `if_damaged` too. Besides, code whose subject is damage catches it: the checks that
search for it, the mender, and the opening of tables, since a node must start in order to be mended.

Meanwhile `slices.mending` works through `Store.damage`, as `MENDED_BY` says, and then cuts the rows out.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from functools import wraps
from inspect import iscoroutinefunction
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


class Damaged(Exception):
    """A read met a damaged row, and changed nothing. It will work again once the row has been mended."""

    def __init__(self, table: str) -> None:
        super().__init__(f"a record in the table {table} is damaged")
        self.table = table


class Mending(Enum):
    #: From another replica, or else by a whole copy. With neither, reads fail until `verify --discard`.
    FETCH = auto()
    #: The same, but with no other replica the rows are dropped, since no key is lost with them.
    #: The past then begins anew.
    FETCH_OR_DROP = auto()
    #: The table is stored twice, and mends itself when it is opened or checked.
    FROM_SPARE = auto()
    #: The log keeps what follows its last applied entry without a gap, and the replica is amnesic.
    SALVAGE = auto()
    FROM_ITEMS = auto()
    FROM_MEMORY = auto()
    #: Watches that resume from before now get `history_lost`.
    DECLARE_LOST = auto()
    #: The mirror copies those keys again.
    COPY_AGAIN = auto()
    DROP = auto()


MENDED_BY = {
    **dict.fromkeys(["items", "prepared", "decisions"], Mending.FETCH),
    **dict.fromkeys(["answers", "pins", "saved", "past", "changes"], Mending.FETCH_OR_DROP),
    **dict.fromkeys(["node", "ballots", "slices", "horizon"], Mending.FROM_SPARE),
    "log": Mending.SALVAGE,
    "deadlines": Mending.FROM_ITEMS,
    "tally": Mending.FROM_MEMORY,
    "history": Mending.DECLARE_LOST,
    "mirror": Mending.COPY_AGAIN,
    "arrivals": Mending.DROP,
}


def if_damaged(answer: object) -> Callable[[F], F]:
    """For a function, plain or async, that may stop at any read. It gives `answer` if one meets damage."""

    def guard(ask: F) -> F:
        def now(*arguments: Any, **named: Any) -> Any:
            try:
                return ask(*arguments, **named)
            except Damaged:
                return answer

        async def later(*arguments: Any, **named: Any) -> Any:
            try:
                return await ask(*arguments, **named)
            except Damaged:
                return answer

        return cast(F, wraps(ask)(later if iscoroutinefunction(ask) else now))

    return guard

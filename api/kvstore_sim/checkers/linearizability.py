"""Decides whether a history of one register could have happened one operation at a time.

The checker walks the calls and returns in time order and keeps every state that the register can be in.
An operation takes effect as late as it can: when it returns, or just before one that returns earlier.
These rules keep the states few, and none of them can change a verdict:

- A read or a failed compare-and-set changes nothing, so it is settled as soon as the value suits it.
- Values that nobody reads or expects are all the same value, and of several unknown operations that
  would do the same thing only one is tried.
- A write is tried early only if something is waiting for its value. Otherwise it can hide just before any
  other write that takes effect while it is open.
- A state is dropped if another has the same value, owes no more and has spent no more.

One surviving state proves a history linearizable, so a first pass keeps only the few most promising ones.
A history is rejected only by a pass that was wide enough to keep them all.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import Literal, NamedTuple

MAX_STEPS = 50_000_000
FIRST_WIDTH = 4
_UNSEEN = object()


class Inconclusive(Exception):
    """The history is too tangled to check within the bound. That is not a pass."""


@dataclass(frozen=True, slots=True)
class Operation:
    """One call on the register. Operations whose times touch count as concurrent."""

    kind: Literal["read", "write", "cas"]
    call: float
    returned: float | None  # None: it took effect at some time after the call, or never
    value: Hashable  # None: absent
    expect: Hashable = None
    ok: bool | None = None  # whether a cas that returned found what it expected

    def __post_init__(self) -> None:
        if self.kind not in ("read", "write", "cas"):
            raise ValueError(f"an operation is a read, a write or a cas, not {self.kind!r}")
        if self.returned is not None and self.returned < self.call:
            raise ValueError(f"{self} returns before its call")
        if self.kind == "cas" and (self.ok is None) != (self.returned is None):
            raise ValueError(f"{self} must have both `returned` and `ok`, or neither")

    def __str__(self) -> str:
        what = f"{self.expect!r} -> {self.value!r}, ok={self.ok}" if self.kind == "cas" else repr(self.value)
        return f"{self.kind}({what}) at [{self.call}, {'?' if self.returned is None else self.returned}]"


def check(operations: Iterable[Operation], max_steps: int = MAX_STEPS) -> str | None:
    """None if the history of a register that starts absent is linearizable, else where it sticks."""
    history = [op for op in operations if op.kind != "read" or op.returned is not None]
    seen = {op.value if op.kind == "read" else op.expect for op in history if op.kind != "write"}
    plain = [op if op.value in seen else replace(op, value=_UNSEEN) for op in history]
    events = [(op.call, False, index) for index, op in enumerate(history)]
    events += [(op.returned, True, index) for index, op in enumerate(history) if op.returned is not None]
    events.sort()

    width, suspicion = FIRST_WIDTH, None
    while True:
        search = _Search(plain, width, max_steps)
        try:
            stuck = search.run(events)
        except Inconclusive as error:
            if suspicion:
                error.add_note(f"Among the orders tried, {suspicion}")
            raise
        suspicion = None if stuck is None else _describe(history[stuck], history)
        if stuck is None or search.exhaustive:
            return suspicion
        width, max_steps = width * 8, search.steps_left


def _describe(stuck: Operation, history: list[Operation]) -> str:
    assert stuck.returned is not None
    earlier = [op for op in history if op is not stuck and op.call <= stuck.returned and not _only_looks(op)]
    latest = sorted(earlier, key=lambda op: op.call)[-4:]
    return f"no order explains {stuck}; the last changes before it: {'; '.join(map(str, latest)) or 'none'}"


def _only_looks(op: Operation) -> bool:
    return op.kind == "read" or (op.kind == "cas" and op.ok is False)


def _suits(op: Operation, value: Hashable) -> bool:
    return op.value == value if op.kind == "read" else op.expect != value


class _Register(NamedTuple):
    """`owed` and `spent` are sets of open operations, a bit for each."""

    value: Hashable
    owed: int  # must still take effect before they return
    spent: int  # have taken effect, and cannot again


def _burden(state: _Register) -> tuple[int, int, int, int]:
    return state.spent.bit_count(), state.owed.bit_count(), state.spent, state.owed


class _Search:
    """One bounded search for an order of the operations that explains their results."""

    def __init__(self, history: list[Operation], width: int, max_steps: int) -> None:
        self.exhaustive = True
        self.steps_left = max_steps
        self._history = history
        self._width = width
        self._states = [_Register(None, 0, 0)]
        self._looks: dict[int, Operation] = {}  # open operations by their bit
        self._changes: dict[int, Operation] = {}
        self._writes = 0  # the bits of open writes
        self._sources = Counter(op.value for op in history if not _only_looks(op))  # open or yet to come

    def run(self, events: list[tuple[float, bool, int]]) -> int | None:
        """The index of the first operation that cannot return, if there is one."""
        bits: dict[int, int] = {}
        for _, is_return, index in events:
            if not is_return:
                bits[index] = self._call(self._history[index])
            elif not self._finish(bits.pop(index)):
                return index
        return None

    def _call(self, op: Operation) -> int:
        """Opens an operation, and gives the bit that stands for it."""
        bit = next(1 << n for n in count() if 1 << n not in self._looks and 1 << n not in self._changes)
        looks = _only_looks(op)
        (self._looks if looks else self._changes)[bit] = op
        if op.kind == "write":
            self._writes |= bit
        if op.returned is not None:
            self._states = [
                state if looks and _suits(op, state.value) else state._replace(owed=state.owed | bit)
                for state in self._states
            ]
        return bit

    def _finish(self, bit: int) -> bool:
        """Lets an operation return. False if it can have taken effect in no state."""
        reached: dict[Hashable, list[_Register]] = {}
        queue = [state for state in self._states if self._admit(state, reached)]
        for state in queue:  # which grows meanwhile
            if state.owed & bit or (bit in self._changes and not state.spent & bit):
                queue += [after for after in self._successors(state, bit) if self._admit(after, reached)]
        self._states = [state for state in queue if not state.owed & bit]
        self._close(bit | self._useless())
        return bool(self._states)

    def _successors(self, state: _Register, returning: int) -> Iterator[_Register]:
        self._spend(len(self._changes) + 1)
        unspent = [(bit, op) for bit, op in self._changes.items() if not state.spent & bit]
        expected = {op.expect for _, op in unspent if op.kind == "cas"}
        waiting = [(bit, op) for bit, op in self._looks.items() if state.owed & bit]
        tried = set()
        for bit, op in unspent:
            if op.kind == "cas" and op.expect != state.value:
                continue
            if op.returned is None:
                if (op.kind, op.value) in tried:
                    continue
                tried.add((op.kind, op.value))
            settled = sum(other for other, look in waiting if _suits(look, op.value))
            if settled or op.value in expected or bit == returning or op.ok:
                hidden = self._writes if op.kind == "write" else 0
                yield _Register(op.value, state.owed & ~(bit | settled | hidden), state.spent | bit)

    def _useless(self) -> int:
        """Unknown operations that no state can use any more. Forgetting them lets states merge."""
        held = {state.value for state in self._states}
        return sum(
            bit
            for bit, op in self._changes.items()
            if op.returned is None
            and (
                all(state.spent & bit for state in self._states)
                or (op.kind == "cas" and op.expect not in held and not self._sources[op.expect])
            )
        )

    def _close(self, bits: int) -> None:
        self._sources.subtract(op.value for bit, op in self._changes.items() if bit & bits)
        self._looks = {bit: op for bit, op in self._looks.items() if not bit & bits}
        self._changes = {bit: op for bit, op in self._changes.items() if not bit & bits}
        self._writes &= ~bits
        states = {_Register(value, owed, spent & ~bits) for value, owed, spent in self._states}
        kept: dict[Hashable, list[_Register]] = {}
        for state in sorted(states, key=_burden):
            self._admit(state, kept)
        self._states = [state for rivals in kept.values() for state in rivals[: self._width]]
        self.exhaustive &= all(len(rivals) <= self._width for rivals in kept.values())

    def _admit(self, state: _Register, by_value: dict[Hashable, list[_Register]]) -> bool:
        """Adds a state, unless one that is at least as good is there."""
        rivals = by_value.setdefault(state.value, [])
        self._spend(len(rivals))
        if any(not (rival.owed & ~state.owed or rival.spent & ~state.spent) for rival in rivals):
            return False
        rivals.append(state)
        return True

    def _spend(self, steps: int) -> None:
        self.steps_left -= steps
        if self.steps_left < 0:
            raise Inconclusive("too many orders to try: use fewer clients on each key, or shorter histories")

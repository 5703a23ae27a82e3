"""What a replica remembers of its last entries, so that others can hold their states against it."""

from __future__ import annotations

from collections import deque

from kvstore.contents.contents import Contents
from kvstore.slices.state import ReplicaState

_KEPT_TRAILS = 2000
_KEPT_DIGESTS = 4


class Digests:
    """They are of one whole state, and begin anew with the next. See `comparing` and `trails`."""

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        #: The last few that were wanted, by their index. None until it is applied, or if there is none.
        self.taken: dict[int, bytes | None] = {}
        #: Whether another replica's trail has differed since the last comparison.
        self.are_doubted = False
        #: At the entries before the last.
        self._trails: deque[int] = deque(maxlen=_KEPT_TRAILS)

    def want(self, state: ReplicaState, index: int) -> None:
        """Take that of the whole slice at this entry, unless `state` is past it.

        It is taken anew each time, since an idle slice stays at one entry while its disk may change.
        """
        if state.applied <= index:
            is_due = state.applied == index
            self.keep(index, self._contents.digest_of(state.descriptor.span, state.trail) if is_due else None)

    def keep(self, index: int, digest: bytes | None) -> None:
        self.taken = dict([*self.taken.items(), (index, digest)][-_KEPT_DIGESTS:])

    def note_entry(self, state: ReplicaState, trail_before: int, noted: int) -> None:
        """It has been applied, and has added that much to `Contents.noted`."""
        self._trails.append(trail_before)
        if state.keeps_past:
            state.extend_trail(noted)
            if state.applied in self.taken and not self.taken[state.applied]:
                self.want(state, state.applied)

    def trail_at(self, state: ReplicaState, index: int) -> int | None:
        """None unless it has lately applied that entry."""
        if not state.whole or not 0 <= (back := state.applied - index) <= len(self._trails):
            return None
        return self._trails[-back] if back else state.trail

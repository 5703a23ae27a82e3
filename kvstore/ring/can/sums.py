"""The ring's totals. Its first node asks all for their loads, and tells them the sum of the round before."""

from __future__ import annotations

from functools import reduce
from operator import add

import msgspec

from kvstore.ring.contacts import Contacts
from kvstore.ring.lookup import LookupFailed
from kvstore.ring.neighbours import Neighbours
from kvstore.ring.totals import Totals
from kvstore.ring.tree import Trees

#: No other question begins so, since MessagePack has no use for this byte.
_MARK = b"\xc1"
_NONE = Totals(0, 0, 0.0)


class Sums:
    def __init__(self, contacts: Contacts, neighbours: Neighbours, trees: Trees) -> None:
        self._contacts, self._neighbours, self._trees = contacts, neighbours, trees
        #: None until it has been counted in a round and told the sum.
        self.others: Totals | None = None
        self._told: Totals | None = None
        self._sum: Totals | None = None

    def listen(self) -> None:
        self._trees.answer_itself(_MARK, self._answer)

    def forget(self) -> None:
        self.others = self._told = self._sum = None

    async def take_turn(self) -> None:
        me, predecessor = self._contacts.me, self._neighbours.predecessor
        if self._neighbours.successors and not (predecessor and predecessor.rank > me.rank):
            self._sum = None
            return
        try:
            question = _MARK + msgspec.msgpack.encode(self._sum)
            folded = await self._trees.gather(
                me.position, me.position, question, self._contacts.pace.lookup_s
            )
            loads = dict(msgspec.msgpack.decode(each, type=tuple[str, Totals]) for each in folded.answers)
        except (LookupFailed, msgspec.DecodeError):
            return
        self._sum = reduce(add, loads.values(), _NONE)

    def _answer(self, question: bytes) -> bytes:
        try:
            total = msgspec.msgpack.decode(question[len(_MARK) :], type=Totals | None)
        except msgspec.DecodeError:
            total = None
        if total and self._told:
            self.others = total - self._told
        self._told = self._contacts.load
        return msgspec.msgpack.encode((self._contacts.me.id, self._told))

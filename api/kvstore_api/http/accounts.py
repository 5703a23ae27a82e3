"""What each token uses of this node: for its rate, its share of the limits, and the metrics."""

from __future__ import annotations

import heapq
from dataclasses import dataclass
from operator import sub

#: Metrics name so many tokens, the busiest. The rest are added up.
MOST_LABELS = 100
_OTHERS = "(others)"
_MOST_SAMPLED = 10
#: Requests, and the bytes received and sent.
Totals = tuple[int, int, int]


@dataclass(slots=True, eq=False)
class Account:
    """Tokens of one name share one, and so do all clients of a node without tokens."""

    name: str
    requests: int = 0
    received_bytes: int = 0
    sent_bytes: int = 0
    #: Its present shares of the budgets.
    work: int = 0
    queued_bytes: int = 0
    #: The time up to which its rate is spent.
    spent_until: float = 0.0
    _rate: float = 0.0
    scraped: Totals = (0, 0, 0)
    sampled: Totals = (0, 0, 0)

    @property
    def totals(self) -> Totals:
        return self.requests, self.received_bytes, self.sent_bytes

    def may_ask(self, rate: float, now: float) -> bool:
        """A second's worth may come at once. A debt is forgiven when the name gets another rate."""
        if rate != self._rate:
            self._rate, self.spent_until = rate, 0.0
        if is_within := self.spent_until <= now + max(0.0, 1 - 1 / rate):
            self.spend(rate, now, 1)
        return is_within

    def spend(self, rate: float, now: float, operations: int) -> None:
        """A batch that was let in is never cut short, and so may leave a debt."""
        self.spent_until = max(self.spent_until, now) + operations / rate


class Accounts(dict[str, Account]):
    def __init__(self) -> None:
        super().__init__()
        self._labelled: set[str] = set()
        self._others: Totals = (0, 0, 0)

    def __missing__(self, name: str) -> Account:
        self[name] = account = Account(name)
        return account

    def keep_only(self, names: set[str]) -> None:
        for name in self.keys() - names - {""}:
            del self[name]

    def by_label(self) -> dict[str, Totals]:
        named = [account for account in self.values() if account.name]
        shown = heapq.nlargest(
            MOST_LABELS, named, lambda each: (each.requests - each.scraped[0], each.name in self._labelled)
        )
        self._labelled = {account.name for account in shown}
        for account in named:
            if account.name not in self._labelled:
                a, b, c = map(sum, zip(self._others, map(sub, account.totals, account.scraped), strict=True))
                self._others = a, b, c
            account.scraped = account.totals
        return {each.name: each.totals for each in shown} | (
            {_OTHERS: self._others} if any(self._others) else {}
        )

    def take_sample(self) -> list[tuple[str, int, int]]:
        """The busiest since the last call: their names, requests and bytes."""
        loads = []
        for account in self.values():
            if account.name and account.totals != account.sampled:
                requests, received, sent = map(sub, account.totals, account.sampled)
                loads.append((account.name, requests, received + sent))
                account.sampled = account.totals
        return heapq.nlargest(_MOST_SAMPLED, loads, lambda load: load[1])

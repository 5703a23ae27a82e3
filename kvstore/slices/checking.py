"""Having the slices that this node leads compared.

That is soon after it takes over, since a restart may be the cause of both an election and a difference; when
a trail has differed; now and then; and when an operator asks.
"""

from __future__ import annotations

from dataclasses import dataclass

from kvstore import periods
from kvstore.host import Host
from kvstore.raft.leadership import Leadership
from kvstore.scheduler import repeat
from kvstore.settings import Settings
from kvstore.slices.comparing import Comparer
from kvstore.slices.older.comparing import RowComparer
from kvstore.slices.replica import Replica


@dataclass(eq=False, repr=False)
class Checking:
    """Picks the way by the slice's level."""

    _host: Host
    _settings: Settings
    _comparer: Comparer
    _older: RowComparer

    def take_over(self, replica: Replica, leadership: Leadership) -> None:
        self._host.spawn(self._run(replica, leadership))

    async def compare(self, replica: Replica, pause_s: float) -> list[str] | None:
        """As `Comparer.compare`. Only the older way takes steps, with `pause_s` between them."""
        keeps_past = replica.known_state.keeps_past
        problems = await (
            self._comparer.compare(replica) if keeps_past else self._older.compare(replica, pause_s)
        )
        self._host.counters["slices_compared"] += problems == []
        return problems

    async def _run(self, replica: Replica, leadership: Leadership) -> None:
        """It looks often whether it is due, so that it ends soon after its leadership."""
        loop, period_s = self._host.loop, periods.check(self._settings)
        due_at, look_s = loop.time(), min(5.0, period_s)

        async def compare_if_due() -> None:
            nonlocal due_at
            if loop.time() >= due_at or replica.digests.are_doubted:
                replica.digests.are_doubted = False
                has_ended = await self.compare(replica, self._settings.check_step_s) is not None
                due_at = loop.time() + (period_s if has_ended else 0)

        first_s = look_s * self._host.random.uniform(0.5, 1)
        await repeat(compare_if_due, look_s, lambda: replica.leadership is leadership, first_s)

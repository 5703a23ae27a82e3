"""Having the slices that this node leads compared: now and then, and when an operator asks."""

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
        due_at = loop.time() + period_s * self._host.random.uniform(0.1, 1)

        async def compare_if_due() -> None:
            nonlocal due_at
            if loop.time() >= due_at and await self.compare(replica, self._settings.check_step_s) is not None:
                due_at = loop.time() + period_s

        await repeat(compare_if_due, min(5.0, period_s), lambda: replica.leadership is leadership)

"""Ending the snapshots that have run out.

For those from below `gates.THE_PAST`, it also bounds and drops the records that they saved. `past.retention`
does that for the others.
"""

from __future__ import annotations

import asyncio
import logging
from weakref import WeakKeyDictionary

from kvstore.contents.contents import Contents
from kvstore.contents.labels import labels_of
from kvstore.host import Host
from kvstore.keys import Span
from kvstore.scheduler import round_of
from kvstore.settings import Settings
from kvstore.slices.commands import Forget, Unpin
from kvstore.slices.fates import Fate
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.transactions.leaders import is_led

log = logging.getLogger("kvstore.snapshots")


class Unpinning:
    """Proposes `Unpin` and `Forget` in the slices that this node leads."""

    def __init__(self, host: Host, settings: Settings, contents: Contents, replicas: Replicas) -> None:
        self._host = host
        self._settings = settings
        self._pins = contents.pins
        self._saved = contents.saved
        self._replicas = replicas
        self._working: WeakKeyDictionary[Replica, asyncio.Task[float | None]] = WeakKeyDictionary()
        #: The replica's revision, and the count of pins removed, when it last had no unneeded records.
        self._tidy_at: WeakKeyDictionary[Replica, tuple[int, int]] = WeakKeyDictionary()

    def tick(self) -> None:
        if self._pins.rows or self._saved.size:
            for replica in filter(is_led, self._replicas):
                if (task := self._working.get(replica)) is None or task.done():
                    self._working[replica] = self._host.spawn(round_of(self._tidy(replica)))
            self._saved.correct_size()

    async def _tidy(self, replica: Replica) -> None:
        if not (is_led(replica) and (leadership := replica.leadership)):
            return
        span, state = replica.descriptor.span, (replica.revision, self._pins.removals)
        pins = self._pins.within(span)
        if any(pin.until_us <= replica.now_us() for pin in pins):
            self._host.counters["snapshots_run_out"] += 1
            await replica.decide(Unpin([], span))
            return
        # Only what the present pins need counts against the limit. Other pins may come and go meanwhile.
        if self._tidy_at.get(replica) != state:
            if not await self._drop_unneeded(replica):
                return
            self._tidy_at[replica] = state
        pins = [pin for pin in self._pins.within(span) if pin in pins and not pin.version]
        allowed = min(self._settings.saved_bytes, leadership.room_bytes())
        if pins and self._saved.size > allowed and self._saved.any_in(span):
            log.warning(
                "the oldest snapshot of slice %x is dropped, as snapshots have saved too much", replica.id
            )
            self._host.counters["snapshots_dropped_for_room"] += 1
            await replica.decide(Unpin([min(pins, key=lambda pin: pin.at_us).name], span))

    async def _drop_unneeded(self, replica: Replica) -> bool:
        """Says whether it came to the end. No later pin can need a record that no present one does."""
        descriptor = replica.descriptor
        rest: Span | None = labels_of(descriptor.span)
        while rest is not None and is_led(replica) and replica.descriptor is descriptor:
            labels, rest = self._saved.unneeded(
                rest, self._pins.within(descriptor.span), self._settings.chunk_rows // 2
            )
            self._host.counters["saved_records_dropped"] += len(labels)
            if labels and isinstance(
                await replica.decide(Forget(descriptor.generation, labels, "saved")), Fate
            ):
                return False
            await asyncio.sleep(0.002)
        return rest is None

"""One node: its parts, put together and kept ticking. The server and the simulator both run this."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from kvstore.admin.absences import Absences
from kvstore.admin.activity import Activity
from kvstore.admin.admin import Admin
from kvstore.admin.configuring import Configuring
from kvstore.admin.decommission import Decommissioning
from kvstore.admin.recovery import Recovery
from kvstore.admin.rollbacks import Rollbacks
from kvstore.admin.upgrade import Upgrade
from kvstore.admin.verification import Verification
from kvstore.admin.zoning import ZonePlanner
from kvstore.contents.contents import Contents
from kvstore.database import Database
from kvstore.host import Host
from kvstore.keys import EVERYTHING
from kvstore.membership import Membership, WrongDirectory
from kvstore.mirrors.feed import Feed
from kvstore.mirrors.follower import Follower
from kvstore.mirrors.mirror import Mirror
from kvstore.operations import Change
from kvstore.past.closing import Closing
from kvstore.past.feeds import Feeds
from kvstore.past.retention import Retention
from kvstore.placement.arc import Arc
from kvstore.placement.balance import Balance
from kvstore.placement.evictions import Evictions
from kvstore.placement.joining import choose_position
from kvstore.placement.leading import Leading
from kvstore.placement.local_data import LocalData
from kvstore.placement.losses import Losses
from kvstore.placement.merges import Merges
from kvstore.placement.roles import Roles
from kvstore.placement.steering import Steering
from kvstore.placement.survey import Surveyor
from kvstore.placement.traffic import Traffic
from kvstore.raft.leadership import Leadership
from kvstore.ring.questions import Questions
from kvstore.scheduler import Ticker
from kvstore.serving.admission import Admission
from kvstore.serving.batches import Batches
from kvstore.serving.counting import Counting
from kvstore.serving.forwarding import Forwarder
from kvstore.serving.hints import Hints
from kvstore.serving.lock_queue import LockQueue
from kvstore.serving.moments import Moments
from kvstore.serving.proposals import Proposals
from kvstore.serving.quotas import Quotas
from kvstore.serving.ranges import Ranges
from kvstore.serving.reads import Reader
from kvstore.serving.relaying import Relayer
from kvstore.serving.replica_reads import ReplicaReads
from kvstore.serving.scans import Scanner
from kvstore.serving.writes import Writer
from kvstore.settings import Settings
from kvstore.slices.checking import Checking
from kvstore.slices.comparing import Comparer
from kvstore.slices.copies.offering import Offering
from kvstore.slices.copies.receiving import CopyReceiver
from kvstore.slices.copies.sending import CopySender
from kvstore.slices.descriptor import Descriptor
from kvstore.slices.dropping import Dropper
from kvstore.slices.expiry import Expiry
from kvstore.slices.fetching import Fetcher
from kvstore.slices.forgetting import Forgetting
from kvstore.slices.mending import Mender
from kvstore.slices.older.chunks import ChunkReceiver
from kvstore.slices.older.comparing import RowComparer
from kvstore.slices.older.copy_sender import ChunkSender
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.slices.route_cache import RouteCache
from kvstore.slices.scrubbing import Scrubber
from kvstore.slices.sweeper import Sweeper
from kvstore.slices.timekeeping import Timekeeping
from kvstore.slices.trails import Trails
from kvstore.store.store import Store
from kvstore.transactions.asking import Transactions
from kvstore.transactions.barrier import Barrier
from kvstore.transactions.coordinator import Coordinator
from kvstore.transactions.decisions import Decisions
from kvstore.transactions.participant import Participant
from kvstore.transactions.preparing import Preparing
from kvstore.transactions.snapshots import Snapshots
from kvstore.transactions.unpinning import Unpinning
from kvstore.watches.subscriptions import Subscriptions
from kvstore.watches.waiters import Waiters
from kvstore.watches.watch import Watches
from kvstore_storage import Disk

__all__ = ["Node", "WrongDirectory"]

_HAND_OVER_S = 2.0


@dataclass
class Observers:
    """For the simulator and tests, which look on. Each is told after the node's own parts."""

    elected: list[Callable[[Replica, Leadership], None]] = field(default_factory=list)
    reshaped: list[Callable[[Descriptor], None]] = field(default_factory=list)
    changed: list[Callable[[list[Change]], None]] = field(default_factory=list)


class Node:
    """Makes every part, from the bottom up, and hands each what it needs.

    A part calls only those made before it. What goes the other way is a message, or one of the five events at
    the end of this class.
    """

    def __init__(self, host: Host, disk: Disk, settings: Settings) -> None:
        """Reads the disk, and writes nothing before `start`."""
        self.host = host
        self.settings = settings
        self.observers = Observers()

        self.store = store = Store(host, disk, settings)
        questions = Questions()
        self.membership = membership = Membership(
            host, settings, store, questions, self._founding, self._joined
        )
        self.peers = peers = membership.peers
        self.contents = contents = Contents(host, settings, store, self._changed)
        items, answers, history = contents.items, contents.answers, contents.history

        self.replicas = replicas = Replicas(
            host, settings, peers, store, contents, self._elected, self._reshaped
        )
        self.routes = routes = RouteCache(host, peers, membership, replicas)
        offering = Offering(host, peers, contents, replicas, routes)
        dropper = Dropper(host, peers, store, contents, replicas, routes)
        copy_receiver = CopyReceiver(host, settings, peers, store, contents, replicas, dropper)
        chunk_sender = ChunkSender(host, settings, peers, contents, offering)
        chunk_receiver = ChunkReceiver(host, settings, peers, store, contents, replicas, copy_receiver)
        self._timekeeping = timekeeping = Timekeeping(host, peers, store, items, replicas)
        self._scrubber = scrubber = Scrubber(host, settings, store, contents, replicas)
        trails = Trails(host, peers, store, replicas, scrubber)
        copy_sender = CopySender(host, settings, peers, contents, replicas, trails)
        fetcher = Fetcher(host, peers, contents, replicas, trails)
        mender = Mender(host, store, contents, replicas, scrubber, fetcher)
        comparer = Comparer(host, peers, replicas)
        row_comparer = RowComparer(settings, peers, contents, replicas, comparer)
        self._checking = checking = Checking(host, settings, comparer, row_comparer)
        sweeper = Sweeper(settings, store, contents, replicas)
        expiry = Expiry(host, settings, items, replicas)
        self._forgetting = Forgetting(host, settings, answers, replicas)

        self._traffic = traffic = Traffic(host, settings)
        leading = Leading(host, settings, replicas, traffic)
        self._roles = roles = Roles(host, settings, peers, membership)
        surveyor = Surveyor(peers, membership, routes, leading)
        merges = Merges(host, peers, items, replicas, routes, timekeeping)
        evictions = Evictions(host, peers)
        losses = Losses(host, peers, store)
        self._steering = Steering(
            host,
            settings,
            peers,
            membership,
            contents,
            replicas,
            routes,
            surveyor,
            merges,
            evictions,
            losses,
            row_comparer,
            checking,
            timekeeping,
            roles,
            leading,
        )
        arc = Arc(host, settings, peers, membership, LocalData(items.tally, replicas, store), traffic)
        self._balance = Balance(host, settings, peers, membership, arc, roles)

        self._quotas = quotas = Quotas(host, contents, replicas, routes)
        admission = Admission(
            host, settings, peers, store, contents, replicas.prefetcher, timekeeping, quotas
        )
        self._lock_queue = queue = LockQueue(host, contents.locks)
        proposals = Proposals(host, peers, answers, replicas, routes, admission, queue)
        forwarder = Forwarder(host, settings, peers, membership, routes)
        moments = Moments(host, peers, replicas, routes, forwarder)
        reads = ReplicaReads(host, peers, contents, replicas, routes, queue, traffic, moments)
        self.hints = Hints(host, settings, peers, membership, routes, traffic)

        self._waiters = waiters = Waiters(host)
        closing = Closing(host, peers, contents, replicas, routes, reads)
        feeds = Feeds(host, peers, contents, routes, forwarder, moments, reads, waiters)
        self._retention = retention = Retention(host, settings, peers, store, contents, replicas, admission)

        feed = Feed(settings, peers, contents, routes, reads, waiters)
        self._follower = follower = Follower(
            host, settings, peers, store, contents.mirrored, routes, forwarder
        )
        mirror = Mirror(host, contents.mirrored, follower, store.reading)

        reader = Reader(host, replicas, routes, forwarder, reads, mirror)
        writer = Writer(host, settings, peers, routes, forwarder, moments)
        scanner = Scanner(host, forwarder, reads, mirror)
        batches = Batches(host, settings, peers.clock, routes, reader, writer, scanner)
        ranges = Ranges(
            host, settings, peers.clock, membership, questions, routes, forwarder, writer, mirror, moments
        )

        counting = Counting(peers, contents, replicas, forwarder, reads)

        self._subscriptions = subscriptions = Subscriptions(host, peers, history, routes, reads)
        watches = Watches(host, peers, forwarder, scanner, subscriptions, mirror)

        participant = Participant(host, peers, contents.locks, replicas, routes, forwarder, admission, queue)
        decisions = Decisions(host, peers, contents.decisions, replicas, routes, forwarder)
        preparing = Preparing(host, peers, routes, forwarder, admission, queue)
        coordinator = Coordinator(
            host, peers, answers, replicas, routes, preparing, admission, queue, decisions
        )
        transactions = Transactions(host, peers.clock, routes, forwarder, moments, writer, reader, quotas)
        barrier = Barrier(host, peers, contents, replicas, routes, timekeeping, closing, reads)
        snapshots = Snapshots(host, settings, peers, forwarder, moments)
        unpinning = Unpinning(host, settings, contents, replicas)

        self.absences = Absences(host, peers, membership)
        self.activity = Activity(host, replicas, traffic, self.absences.entries)
        self.admin = admin = Admin(
            host,
            settings,
            peers,
            store,
            items,
            membership,
            questions,
            replicas,
            routes,
            timekeeping,
            leading,
            merges,
            contents.mirrored,
            losses,
            self.activity,
            contents.settings,
            retention,
        )
        self.configuring = Configuring(
            host, settings, peers, contents.settings, membership, replicas, routes, forwarder, admin
        )
        self._zone_planner = ZonePlanner(
            host, settings, peers, membership, replicas, admin, contents.settings
        )
        self.decommissioning = Decommissioning(peers, membership, replicas, routes, forwarder, admin)
        self.recovery = Recovery(host, peers, store, contents, membership, replicas, routes, admin)
        self.verification = Verification(host, peers, replicas, scrubber, mender, checking, admin)
        self._rollbacks = rollbacks = Rollbacks(host, settings, peers, store, membership, replicas, admin)
        self._upgrade = Upgrade(host, peers, store, replicas, admin)

        self.database = Database(
            reader,
            writer,
            batches,
            scanner,
            ranges,
            counting,
            watches,
            transactions,
            snapshots,
            moments,
            feeds,
            peers,
        )

        for part in (
            *(membership, replicas, routes, dropper, timekeeping, fetcher),
            *(copy_sender, copy_receiver, chunk_receiver, comparer, row_comparer, trails),
            *(surveyor, merges, evictions, losses, roles),
            *(Relayer(peers, routes, host.counters), proposals, reads, ranges, counting, subscriptions, feed),
            *(participant, decisions, coordinator, barrier, closing, feeds, retention),
            *(admin, self.recovery, self.verification, rollbacks, self._upgrade, self.configuring),
            self.decommissioning,
        ):
            part.listen()
        peers.on_level_raised.append(scrubber.hurry)  # Which gives the tally's runs their digests.
        keeping = (
            contents,
            replicas,
            offering,
            chunk_sender,
            copy_receiver,
            timekeeping,
            mender,
            dropper,
            routes,
        )
        serving = traffic, subscriptions, participant, decisions
        self._ticker = Ticker(
            host,
            settings.tick_s,
            [
                partial(peers.clock.tick, settings.tick_s),
                *(part.tick for part in (*keeping, *serving, store)),
            ],
            [
                contents.tidy,
                history.trim,
                retention.tick,
                sweeper.tick,
                expiry.tick,
                follower.sweep,
                follower.tick,
                unpinning.tick,
            ],
        )

    @property
    def ready(self) -> bool:
        return self.membership.is_member and self.membership.ring.joined

    @property
    def stalled_s(self) -> float:
        """How long the commit now under way has taken."""
        return self.store.stalled_s

    def gauges(self) -> dict[str, float]:
        contents = self.contents
        return self.admin.gauges() | {
            "prepared_parts": len(contents.locks.rows),
            "lock_waiters": self._lock_queue.waiting,
            "decisions": len(contents.decisions.rows),
            "open_snapshots": len({pin.name for pin in contents.pins.rows.values()}),
            "saved_bytes": contents.saved.size + self._retention.leased_bytes,
            "past_bytes": contents.past.size,
            "key_requests_per_second": self._traffic.rates().size(EVERYTHING),
            "mirror_lag_seconds": self._follower.lag_s,
        }

    async def start(self) -> None:
        """Found a cluster, take up the one on disk, or begin to join one. Raises `WrongDirectory`."""
        await self.membership.start(lambda members: choose_position(self.peers, members, self.settings))

    async def hand_over(self) -> None:
        """Pass every leadership on, so that stopping costs no election timeout."""
        self.replicas.stopping = True
        for replica in self.replicas:
            replica.raft.report()
        give_up_at = self.host.loop.time() + _HAND_OVER_S
        while self.host.loop.time() < give_up_at:
            led = [replica.leadership for replica in self.replicas if replica.leadership]
            if sum(leadership.hand_over() for leadership in led) == 0:
                return
            await asyncio.sleep(0.01)

    def stop(self) -> None:
        self._ticker.stop()
        self.peers.close()
        self.store.close()
        self.host.cancel_tasks()

    # The events.

    def _founding(self) -> None:
        self.replicas.found()

    def _joined(self) -> None:
        self.host.record("start", "Started")
        self._upgrade.start()
        self._rollbacks.start()
        self._scrubber.start()
        self._balance.start()
        self._roles.start()
        self._zone_planner.start()
        self.recovery.start()
        self._forgetting.start()
        self._retention.start()
        self.configuring.start()
        self._quotas.start(partial(self.database.count, stale=True))
        self._ticker.tick()

    def _elected(self, replica: Replica, leadership: Leadership) -> None:
        self._timekeeping.take_over(replica, leadership)
        self._checking.take_over(replica, leadership)
        self._steering.take_over(replica, leadership)
        for observe in self.observers.elected:
            observe(replica, leadership)

    def _reshaped(self, descriptor: Descriptor) -> None:
        self.routes.note(descriptor)
        self._subscriptions.tick()
        self._waiters.wake_within(descriptor.span)  # They may have to ask another slice or another node.
        for observe in self.observers.reshaped:
            observe(descriptor)

    def _changed(self, changes: list[Change]) -> None:
        self._subscriptions.collect(changes)
        self._waiters.wake(changes)
        self._traffic.note_writes(changes)
        for observe in self.observers.changed:
            observe(changes)

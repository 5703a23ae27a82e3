"""What operators' changes make of the cluster's settings, before that is in the log."""

from __future__ import annotations

from typing import ClassVar, Literal

import msgspec
from msgspec.structs import replace

from kvstore import gates
from kvstore.admin.census import Census, ReplicaReport
from kvstore.contents.cluster_settings import (
    QUOTA_SHARD,
    ClusterSettings,
    KeptToken,
    KnownSettings,
    Quota,
    Shard,
    shard_of,
)
from kvstore.peers import Message

#: Of one shard, so that all of them fit in a message, and of the quotas.
_MOST_TOKEN_BYTES = 64 << 10
_MOST_QUOTA_BYTES = 1 << 20


class Wish(msgspec.Struct, frozen=True, array_like=True):
    """One change. All of it is made, or none."""

    #: Its zeros leave settings as they are.
    settings: ClusterSettings = ClusterSettings()
    if_number: int | None = None
    quotas: tuple[Quota, ...] | None = None
    create: KeptToken | None = None
    revoke: str = ""


class Declined(Message, frozen=True):
    since: ClassVar[int] = gates.THE_PAST
    #: As in a `Failure`.
    code: Literal["bad_request", "condition_failed", "not_found", "too_large"]
    message: str


def _on_disk(replica: ReplicaReport) -> int:
    """With each row's header, and pages that are not full."""
    return (replica.size + 40 * replica.keys) * 5 // 4


class Draft:
    """Takes wishes in turn. They all get one number."""

    def __init__(self, known: KnownSettings, number: int, generation: int, census: Census) -> None:
        self._census = census
        self._old, self._number = known.newest, number
        self._settings, self._shards = replace(known.newest, generation=generation), list(known.shards)
        self.is_changed = False

    @property
    def result(self) -> tuple[ClusterSettings, list[Shard]]:
        numbers = tuple(shard.number for shard in self._shards)
        return replace(
            self._settings, number=self._number, shards=numbers if any(numbers) else ()
        ), self._shards

    def grant(self, wish: Wish) -> Declined | None:
        # No version is 0, so settings that were never changed show as 1.
        number = self._number if self.is_changed else self._old.number or 1
        if wish.if_number not in (None, number):
            return Declined(
                "condition_failed", "the settings have changed since, so nothing was; read them again"
            )
        if objection := self._objection_to(wish.settings.replicas):
            return Declined("bad_request", objection)
        if isinstance(shard := self._shard_for(wish), Declined):
            return shard
        if shard:
            if len(msgspec.msgpack.encode(shard)) > (
                _MOST_QUOTA_BYTES if shard.quotas else _MOST_TOKEN_BYTES
            ):
                return Declined("too_large", "the cluster's settings have no room for more tokens or quotas")
            self._shards[shard.index] = shard
        self._settings, self.is_changed = wish.settings.over(self._settings), True
        return None

    def _objection_to(self, replicas: int) -> str | None:
        """Fewer are always possible, and so are as many as a slice still has. So any can be undone."""
        census = self._census
        held = [len(each.descriptor.voters) for each, _ in census.slices if self._settings.replicas]
        if replicas <= max([self._settings.replicas or census.segments, *held]):
            return None
        nodes = [node for node in census.nodes.values() if node.entry.takes_slices]
        if len(nodes) < replicas:
            return f"{replicas} replicas need as many nodes, and {len(nodes)} are up; add nodes first"
        if not census.complete:
            return "no replica of some keys answers, so their size is not known; mend that first"
        one_copy = sum(_on_disk(replica) for replica, _ in census.slices)
        # No node can take more than one copy of everything.
        room = sum(
            min(one_copy, sum(map(_on_disk, node.replicas)) + max(0, disk.capacity_bytes - disk.used_bytes))
            for node in nodes
            if (disk := node.disk)
        )
        if room < replicas * one_copy:
            return (
                f"{replicas} replicas need about {replicas * one_copy / 1e6:,.1f} MB on different nodes, "
                f"which have room for {room / 1e6:,.1f} MB; add nodes or disk space, or raise --quota"
            )
        return None

    def _shard_for(self, wish: Wish) -> Shard | Declined | None:
        if wish.quotas is not None:
            return Shard(QUOTA_SHARD, self._number, quotas=wish.quotas)
        if not (name := wish.create.name if wish.create else wish.revoke):
            return None
        tokens = self._shards[index := shard_of(name)].tokens
        others = tuple(token for token in tokens if token.name != name)
        if wish.create and others != tokens:
            return Declined(
                "condition_failed", f"there is a token {name!r} already; revoke it, or pick another name"
            )
        if wish.revoke and others == tokens:
            return Declined(
                "not_found", f"the cluster keeps no token {name!r}; one in a tokens file is removed there"
            )
        return Shard(index, self._number, (*others, wish.create) if wish.create else others)

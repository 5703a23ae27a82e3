"""The newest of the cluster's settings that this node has heard. `admin.configuring` has the protocol.

Tokens and quotas may be many, so they lie in *shards*, and a change stores and sends only its own. The record
names each shard by the number at which that last changed. So a node can tell whether it has just those.
"""

from __future__ import annotations

import logging
import zlib
from collections.abc import Callable, Iterable
from typing import Annotated

import msgspec

from kvstore.keys import Natural
from kvstore.store.store import Store

log = logging.getLogger("kvstore.settings")

_ROW = b"cluster settings"
QUOTA_SHARD = 0
SHARDS = 129
_TIME_BITS = 40


class Grant(msgspec.Struct, frozen=True, array_like=True, gc=False):
    prefix: bytes
    #: 1 reads, 2 also writes, and 3 also administers.
    role: Annotated[int, msgspec.Meta(ge=1, le=3)]


class KeptToken(msgspec.Struct, frozen=True, array_like=True, gc=False):
    name: str
    #: The SHA-256 of its secret.
    digest: bytes
    grants: tuple[Grant, ...]
    #: Zero for never, and for no limit.
    expires_us: Natural = 0
    rate: float = 0.0


class Quota(msgspec.Struct, frozen=True, array_like=True, gc=False):
    prefix: bytes
    most_bytes: Natural


class Shard(msgspec.Struct, frozen=True, array_like=True):
    index: Annotated[int, msgspec.Meta(ge=0, lt=SHARDS)]
    number: Natural = 0
    tokens: tuple[KeptToken, ...] = ()
    quotas: tuple[Quota, ...] = ()


class ClusterSettings(msgspec.Struct, frozen=True, array_like=True):
    """It is stored and sent, so its fields may only ever be added to. Zero stands for a default."""

    #: The higher one wins. See `next_number`.
    number: Natural = 0
    keep_past_s: Natural = 0
    copy_rate: Natural = 0
    #: The number of each shard. Empty while all are.
    shards: Annotated[tuple[Natural, ...], msgspec.Meta(max_length=SHARDS)] = ()
    replicas: Annotated[int, msgspec.Meta(ge=0, le=9)] = 0
    overlay: str = ""
    #: The first slice's, when they were last changed.
    generation: Natural = 0

    def next_number(self, version: int, is_recovered: bool) -> int:
        """Its high bits count the first slice's recoveries, so that it outranks any change that those undid.

        The low bits follow that slice's version, which helps where all its disks were restored from images.
        """
        recoveries = (self.number >> _TIME_BITS) + is_recovered
        return max(self.number + 1, recoveries << _TIME_BITS | version >> 53 - _TIME_BITS)

    def over(self, other: ClusterSettings) -> ClusterSettings:
        """With the other's in the place of each zero."""
        pairs = zip(msgspec.structs.astuple(self), msgspec.structs.astuple(other), strict=True)
        return ClusterSettings(*(own or theirs for own, theirs in pairs))


def shard_of(token_name: str) -> int:
    return 1 + zlib.crc32(token_name.encode()) % (SHARDS - 1)


def _row_of(index: int) -> bytes:
    return b"%b %d" % (_ROW, index)


def _fit(settings: ClusterSettings, shards: list[Shard]) -> bool:
    return tuple(shard.number for shard in shards) == (settings.shards or (0,) * SHARDS)


class KnownSettings:
    """Keeps them on disk."""

    def __init__(self, store: Store) -> None:
        self._horizon = horizon = store.tables["horizon"]
        self.newest = horizon.decoded(_ROW, ClusterSettings) or ClusterSettings()
        self.shards = [Shard(index) for index in range(SHARDS)]
        if self.newest.shards:
            stored = [horizon.decoded(_row_of(each.index), Shard) or each for each in self.shards]
            if _fit(self.newest, stored):
                self.shards = stored
            else:
                log.error("the disk has lost a part of the cluster's settings, so they are fetched anew")
                self.newest = ClusterSettings()
        #: By their digests.
        self.tokens = {token.digest: token for shard in self.shards for token in shard.tokens}
        self.on_change: list[Callable[[], None]] = []

    @property
    def quotas(self) -> tuple[Quota, ...]:
        return self.shards[QUOTA_SHARD].quotas

    def shards_since(self, number: int) -> tuple[Shard, ...]:
        return tuple(shard for shard in self.shards if shard.number > number)

    def hear(self, settings: ClusterSettings, changed: Iterable[Shard] = ()) -> bool:
        """False if they are newer, and cannot be taken for want of some shard."""
        if settings.number <= self.newest.number:
            return True
        numbers = dict(enumerate(settings.shards))
        shards = [each if numbers.get(each.index) else Shard(each.index) for each in self.shards]
        for shard in changed:
            shards[shard.index] = shard
        if not _fit(settings, shards):
            return False
        for old, new in zip(self.shards, shards, strict=True):
            if old.number != new.number:
                for token in old.tokens:
                    self.tokens.pop(token.digest, None)
                self.tokens.update({token.digest: token for token in new.tokens})
                self._horizon.put(_row_of(new.index), msgspec.msgpack.encode(new))
        self.newest, self.shards = settings, shards
        self._horizon.put(_ROW, msgspec.msgpack.encode(settings))
        for listener in self.on_change:
            listener()
        return True

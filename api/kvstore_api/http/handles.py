"""The opaque texts that identify a snapshot, the contents of a page, or a lock's holder.

They need no secret. Each says which keys it is about, and a request is checked against its token for those.
"""

from __future__ import annotations

import zlib
from contextlib import suppress
from typing import Annotated, TypeVar

import msgspec

from kvstore.client.layers.lock import LONGEST_TTL_S, QUEUE_SUFFIX
from kvstore.keys import Natural, Span
from kvstore.operations import Failure
from kvstore.transactions.snapshots import Snapshot
from kvstore_api.http import parameters


class Tag(msgspec.Struct, frozen=True, array_like=True):
    """What a page covered. Clients keep these, so its fields may only ever be added to."""

    span: Span
    digest: Annotated[bytes, msgspec.Meta(min_length=16, max_length=16)]
    keys: Natural
    #: The `deadlines_digest`. Empty in a tag from release 0.2.0.
    deadlines: Annotated[bytes, msgspec.Meta(max_length=16)] = b""


class Holder(msgspec.Struct, frozen=True, array_like=True):
    """A place in a lock's queue. As with a tag, its fields may only ever be added to."""

    name: bytes
    ticket: Natural
    key_version: Annotated[int, msgspec.Meta(ge=1, le=1 << 62)]
    ttl_us: Annotated[int, msgspec.Meta(ge=1, le=LONGEST_TTL_S * 10**6)]

    @property
    def key(self) -> bytes:
        return b"%b%b%020d" % (self.name, QUEUE_SUFFIX, self.ticket)

    @property
    def span(self) -> Span:
        return Span(self.name, self.key)


H = TypeVar("H", Tag, Snapshot, Holder)


def encode(handle: Tag | Snapshot | Holder) -> str:
    packed = msgspec.msgpack.encode(handle)
    return parameters.encode_cursor(zlib.crc32(packed).to_bytes(4) + packed).decode()


def decode(text: bytes, kind: type[H], what: str) -> H:
    with suppress(Failure, msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        data = parameters.decode_cursor(text)
        if data[:4] == zlib.crc32(data[4:]).to_bytes(4):
            handle = msgspec.msgpack.decode(data[4:], type=kind)
            if max(len(handle.span.start), len(handle.span.end or b"")) <= parameters.MAX_BOUND_BYTES:
                return handle
    raise parameters.bad_request(f"the {what} is malformed; send it exactly as it came")

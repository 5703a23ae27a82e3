"""A layer's parameters, kept under its prefix. A client with others would look in the wrong places."""

import math
from collections.abc import Callable
from contextlib import suppress

import orjson

from kvstore.client import calls, pages
from kvstore.client.errors import BadRequest, ConditionFailed, TooLarge
from kvstore.client.items import MAX_KEY_BYTES, Data, Item, Json, as_bytes, as_key
from kvstore.client.session import Session
from kvstore.client.steps import Plan

#: After this long they are read again, since the prefix may have been emptied and put to another use.
_TRUSTED_S = 5.0
_SAMPLE_KEYS = 32


def as_prefix(prefix: Data, what: str = "prefix") -> bytes:
    if not (found := as_bytes(prefix, what)):
        raise BadRequest(f"the {what} is empty")
    if len(found) > MAX_KEY_BYTES - 128:
        raise TooLarge(f"the {what} has {len(found):,} bytes, and the limit is {MAX_KEY_BYTES - 128:,}")
    return found


def as_inner_key(data: Data, added_bytes: int) -> bytes:
    """A key to which a layer adds so many bytes."""
    if len(key := as_key(data)) > (most := MAX_KEY_BYTES - added_bytes):
        raise TooLarge(f"the key has {len(key):,} bytes, and the limit under this prefix is {most:,}")
    return key


class Parameters:
    """Compares a client's parameters with the stored ones. The first write stores them.

    `fits` says whether the layer, with these parameters, could have written an item.
    """

    def __init__(self, session: Session, prefix: bytes, own: Json, fits: Callable[[Item], bool]) -> None:
        self._session = session
        self._prefix = prefix
        self._key = prefix + b".layer"
        self._own = own
        self._fits = fits
        #: For linearizable calls, and for stale ones.
        self._trusted_until = {False: -math.inf, True: -math.inf}

    def check(self, *, write: bool = False, stale: bool = False) -> Plan[None]:
        session = self._session
        if session.sources.now() < self._trusted_until[stale]:
            return
        while True:
            now = session.sources.now()
            if stored := (yield from calls.Get(self._key, stale).alone(session)):
                self._compare(stored.value)
                self._trusted_until[stale] = self._trusted_until[True] = now + _TRUSTED_S
                return
            sample = yield from pages.items(
                session, {"prefix": self._prefix}, False, _SAMPLE_KEYS, stale
            ).next()
            for item in sample:
                if item.key == self._key:  # Another client has just stored them.
                    self._compare(item.value)
                elif not self._fits(item):
                    raise BadRequest(
                        f"the prefix {self._prefix!r} holds keys of something else, such as {item.key!r}: "
                        f"give the {self._own['layer']} a prefix of its own"
                    )
            if not write:
                return
            with suppress(ConditionFailed):
                yield from calls.Put(self._key, orjson.dumps(self._own), None, 0).alone(session)

    def _compare(self, stored: bytes) -> None:
        with suppress(ValueError):
            if orjson.loads(stored) == self._own:
                return
        raise BadRequest(
            f"the parameters differ from those stored in {self._key!r}: "
            f"it has {stored[:400].decode(errors='replace')!r}, and these are "
            f"{orjson.dumps(self._own).decode()!r}"
        )

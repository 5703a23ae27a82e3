"""YCSB's records and its ways of choosing one. A value names its key, so every answer can be checked."""

import random
import zlib
from bisect import bisect_left
from hashlib import blake2b
from itertools import accumulate

PREFIX = "ycsb/"
VALUE_BYTES = 1000
_ZIPF_EXPONENT = 0.99


def key_of(number: int) -> str:
    """Scattered, so that neither popular nor recent records are neighbours."""
    return f"{PREFIX}user{blake2b(b'%d' % number, digest_size=8).hexdigest()}"


def value_of(key: str, revision: int = 0) -> bytes:
    head = f"{key} {revision} "
    return (head + f"{zlib.crc32(head.encode()):08x}" * (VALUE_BYTES // 8)).encode()[:VALUE_BYTES]


def revision_of(key: str, value: bytes) -> int | None:
    """None if this is no value that was written to this key."""
    fields = value.split(b" ")
    if len(fields) == 3 and fields[1].isdigit() and value == value_of(key, int(fields[1])):
        return int(fields[1])
    return None


class Zipfian:
    """Ranks from 0, the most popular, to below `size`."""

    def __init__(self, size: int) -> None:
        self._sums = list(accumulate(rank**-_ZIPF_EXPONENT for rank in range(1, size + 1)))

    def draw(self) -> int:
        return bisect_left(self._sums, random.random() * self._sums[-1])

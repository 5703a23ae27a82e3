"""FoundationDB's tuple encoding. Each element is a type code and a body, whose bytes sort as values do."""

import struct
from typing import Any
from uuid import UUID

from kvstore.client.errors import BadRequest

_NULL, _BYTES, _TEXT, _NESTED = 0x00, 0x01, 0x02, 0x05
#: A whole number of up to 8 bytes has its length added to `_ZERO`, or taken from it if it is negative.
_LONG_NEGATIVE, _ZERO, _LONG_POSITIVE = 0x0B, 0x14, 0x1D
_SINGLE, _DOUBLE, _FALSE, _TRUE, _UUID = 0x20, 0x21, 0x26, 0x27, 0x30
#: A zero byte ends a string or a nested tuple, so one inside it is written like this.
_ESCAPED_ZERO = b"\x00\xff"
_MAX_DEPTH = 256


def pack(elements: tuple[Any, ...]) -> bytes:
    """A key that sorts as the tuple does.

    Elements may be None, bytes, str, tuples or lists, int, float, bool and UUID. Different types sort in that
    order, so every int comes before every float.
    """
    if not isinstance(elements, tuple | list):
        raise TypeError(f"pack takes a tuple, not {type(elements).__name__}: write (element,) for one alone")
    return b"".join(_encode(element, 0) for element in elements)


def tuple_range(elements: tuple[Any, ...]) -> tuple[bytes, bytes]:
    """The `start` and `end` of all packed tuples that begin with these elements, this one included."""
    start = pack(elements)
    return start, start + b"\xff"


def unpack(key: bytes) -> tuple[Any, ...]:
    """The tuple that was packed. Raises `BadRequest` for other bytes."""
    if not isinstance(key, bytes | bytearray | memoryview):
        raise TypeError(f"unpack takes bytes, not {type(key).__name__}")
    reader, elements = _Reader(bytes(key)), []
    while not reader.at_end:
        elements.append(reader.element(0))
    return tuple(elements)


def _encode(element: object, depth: int) -> bytes:
    match element:
        case None:
            return _ESCAPED_ZERO if depth else bytes([_NULL])
        case bool():
            return bytes([_TRUE if element else _FALSE])
        case int():
            return _encode_integer(element)
        case float():
            raw = struct.pack(">d", element)
            return bytes([_DOUBLE]) + _flip(raw, negative=raw[0] >= 0x80)
        case str():
            try:
                return _encode_string(_TEXT, element.encode())
            except UnicodeEncodeError:
                raise BadRequest("a str of the tuple has a lone surrogate, which UTF-8 cannot hold") from None
        case bytes() | bytearray():
            return _encode_string(_BYTES, bytes(element))
        case UUID():
            return bytes([_UUID]) + element.bytes
        case tuple() | list():
            if depth >= _MAX_DEPTH:
                raise BadRequest(f"the tuple is nested more than {_MAX_DEPTH} deep")
            return bytes([_NESTED]) + b"".join([_encode(each, depth + 1) for each in element]) + b"\0"
    raise TypeError(
        f"cannot pack a {type(element).__name__}: use None, bytes, str, tuple, int, float, bool or UUID"
    )


def _encode_string(code: int, body: bytes) -> bytes:
    return bytes([code]) + body.replace(b"\0", _ESCAPED_ZERO) + b"\0"


def _encode_integer(number: int) -> bytes:
    length = (abs(number).bit_length() + 7) // 8
    if length > 255:
        raise BadRequest(f"an int of the tuple has {length:,} bytes, and the limit is 255")
    if abs(number) < 2**64 - 1:  # FoundationDB's Python binding gives 2**64 - 1 itself the long form.
        head = [_ZERO + length if number > 0 else _ZERO - length]
    else:
        head = [_LONG_POSITIVE, length] if number > 0 else [_LONG_NEGATIVE, 255 - length]
    return bytes(head) + (number if number >= 0 else number + 256**length - 1).to_bytes(length)


def _flip(raw: bytes, negative: bool) -> bytes:
    """Between IEEE 754 and bytes that sort: invert all bits of a negative number, and the sign of another."""
    return bytes(byte ^ 0xFF for byte in raw) if negative else bytes([raw[0] ^ 0x80]) + raw[1:]


class _Reader:
    """Takes elements from the front of a key."""

    def __init__(self, key: bytes) -> None:
        self._key = key
        self._at = 0

    @property
    def at_end(self) -> bool:
        return self._at == len(self._key)

    def element(self, depth: int) -> object:
        start, (code,) = self._at, self._take(1)
        if code == _NULL:
            return None
        if code == _BYTES:
            return self._string()
        if code == _TEXT:
            try:
                return self._string().decode()
            except UnicodeDecodeError:
                raise _no_tuple(f"the text at byte {start} is not UTF-8") from None
        if code == _NESTED:
            return self._nested(depth + 1)
        if _LONG_NEGATIVE <= code <= _LONG_POSITIVE:
            return self._integer(code)
        if code in (_SINGLE, _DOUBLE):
            layout = ">f" if code == _SINGLE else ">d"
            raw = self._take(struct.calcsize(layout))
            return struct.unpack(layout, _flip(raw, negative=raw[0] < 0x80))[0]
        if code in (_FALSE, _TRUE):
            return code == _TRUE
        if code == _UUID:
            return UUID(bytes=self._take(16))
        raise _no_tuple(f"byte {start} is 0x{code:02x}, which is no type that kvstore knows")

    def _string(self) -> bytes:
        end = self._key.find(b"\0", self._at)
        while end >= 0 and self._key.startswith(_ESCAPED_ZERO, end):
            end = self._key.find(b"\0", end + 2)
        if end < 0:
            raise _no_tuple("they end in the middle of a string")
        return self._take(end + 1 - self._at)[:-1].replace(_ESCAPED_ZERO, b"\0")

    def _nested(self, depth: int) -> tuple[object, ...]:
        if depth > _MAX_DEPTH:
            raise _no_tuple(f"they are nested more than {_MAX_DEPTH} deep")
        elements: list[object] = []
        while True:
            if self._skip(_ESCAPED_ZERO):
                elements.append(None)
            elif self._skip(b"\0"):
                return tuple(elements)
            else:
                elements.append(self.element(depth))

    def _integer(self, code: int) -> int:
        length = abs(code - _ZERO)
        if length > 8:
            length = self._take(1)[0] if code > _ZERO else 255 - self._take(1)[0]
        number = int.from_bytes(self._take(length))
        return number if code >= _ZERO else number - (1 << 8 * length) + 1

    def _skip(self, expected: bytes) -> bool:
        found = self._key.startswith(expected, self._at)
        self._at += len(expected) * found
        return found

    def _take(self, count: int) -> bytes:
        if self._at + count > len(self._key):
            raise _no_tuple("they end in the middle of an element")
        self._at += count
        return self._key[self._at - count : self._at]


def _no_tuple(reason: str) -> BadRequest:
    return BadRequest(f"the bytes are not a packed tuple: {reason}")

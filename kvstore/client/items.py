"""Items and events, and how keys, values and bounds are written in URLs and in JSON."""

import math
from binascii import a2b_base64, b2a_base64
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Literal, NamedTuple
from urllib.parse import quote, urlencode

from kvstore.client.errors import BadRequest, TooLarge

MAX_KEY_BYTES = 1024
MAX_VALUE_BYTES = 4 << 20
#: The start of the year 2255, in Unix seconds.
MAX_EXPIRES_AT = 8_993_721_600

Data = str | bytes
#: A number is seconds.
Duration = float | timedelta
Json = dict[str, Any]
#: What a read is of: a snapshot's id, a version, or the present.
View = str | int | None


@dataclass(frozen=True, slots=True)
class Item:
    key: bytes
    value: bytes
    #: Rises with each write of the key.
    version: int
    #: Unix seconds, or None if the key does not expire.
    expires_at: float | None = None

    @property
    def text(self) -> str:
        """The value as UTF-8. Raises `UnicodeDecodeError`, which is a `ValueError`."""
        return self.value.decode()

    def json(self) -> Any:
        """The value as JSON. Raises `json.JSONDecodeError`, which is a `ValueError`."""
        import json  # orjson would round whole numbers of over 64 bits.

        return json.loads(self.value)


@dataclass(frozen=True, slots=True)
class Event:
    type: Literal["put", "delete"]
    key: bytes
    #: None for a delete.
    value: bytes | None
    version: int
    expires_at: float | None
    #: Whether this is a delete by expiry.
    expired: bool
    #: A new watch from here misses nothing that follows this event, and may repeat some that led up to it.
    cursor: str


@dataclass(frozen=True, slots=True)
class Change:
    type: Literal["put", "delete", "touch"]
    key: bytes
    #: Only for a put.
    value: bytes | None
    #: Its commit's. After a touch, the item keeps its own.
    version: int
    expires_at: float | None = None
    #: Whether this is a delete by expiry.
    expired: bool = False
    #: The item that it replaced, if there was one and that was asked for.
    previous: Item | None = None
    #: The name of the token that made it.
    by: str | None = None


@dataclass(frozen=True, slots=True)
class Commit:
    version: int
    #: In the order of their keys.
    changes: list[Change]


class Size(NamedTuple):
    keys: int
    #: Of those keys and their values.
    bytes: int


def as_bytes(data: Data, what: str) -> bytes:
    if isinstance(data, str):
        try:
            return data.encode()
        except UnicodeEncodeError:
            raise BadRequest(
                f"the {what} has a lone surrogate, which UTF-8 cannot hold: pass bytes"
            ) from None
    if isinstance(data, bytes | bytearray | memoryview):
        return bytes(data)
    raise TypeError(f"the {what} must be str or bytes, not {type(data).__name__}")


def as_key(data: Data) -> bytes:
    key = data if type(data) is bytes else as_bytes(data, "key")
    if not key:
        raise BadRequest("the key is empty")
    if len(key) > MAX_KEY_BYTES:
        raise TooLarge(f"the key has {len(key):,} bytes, and the limit is {MAX_KEY_BYTES:,}")
    return key


def as_value(data: Data) -> bytes:
    value = data if type(data) is bytes else as_bytes(data, "value")
    if len(value) > MAX_VALUE_BYTES:
        raise TooLarge("the value is over the limit of 4 MiB")
    return value


def as_seconds(seconds: Duration, what: str) -> float:
    if isinstance(seconds, timedelta):
        seconds = seconds.total_seconds()
    if isinstance(seconds, bool) or not isinstance(seconds, int | float) or not 0 < seconds < math.inf:
        raise BadRequest(f"{what} must be a number of seconds or a timedelta above zero, not {seconds!r}")
    return float(seconds)


def as_version(version: int) -> int:
    if isinstance(version, bool) or not isinstance(version, int) or not 0 <= version < 10**16:
        raise BadRequest(f"if_version must be a version, or 0 for a key that is absent, not {version!r}")
    return version


def as_number(number: int, what: str) -> int:
    if isinstance(number, bool) or not isinstance(number, int) or not -(1 << 63) <= number < 1 << 63:
        raise BadRequest(f"{what} must be a whole number of 64 bits, not {number!r}")
    return number


def key_path(key: bytes, route: str = "/v1/kv/") -> str:
    # Slashes and dots are escaped too, so that no proxy on the way tidies `a//b` or `..`.
    return route + quote(key, safe="").replace(".", "%2E")


def target(path: str, **query: str | bytes | int | None) -> str:
    """A path with a query. None and False leave an option out."""
    given = {
        name: "true" if v is True else v for name, v in query.items() if v is not None and v is not False
    }
    return f"{path}?{urlencode(given)}" if given else path


def bounds(start: Data | None, end: Data | None, prefix: Data | None) -> dict[str, bytes]:
    given = {"start": start, "end": end, "prefix": prefix}
    found = {name: as_bytes(bound, name) for name, bound in given.items() if bound is not None}
    if found.get("end") == b"":
        raise BadRequest("end is empty, and no key is below that: leave it out to go to the last key")
    return {name: bound for name, bound in found.items() if bound}


def watched(start: Data | None, end: Data | None, prefix: Data | None, key: Data | None) -> dict[str, bytes]:
    if key is None:
        return bounds(start, end, prefix)
    if (start, end, prefix) != (None, None, None):
        raise BadRequest("give a key or bounds, not both")
    return {"start": as_key(key), "end": as_key(key) + b"\0"}


def consistency(stale: bool) -> str | None:
    return "stale" if stale else None


def view_of(view: View) -> Json:
    return {"at" if isinstance(view, int) else "snapshot": view}


def write_field(fields: Json, name: str, data: bytes, base64: bool = False) -> None:
    if not base64:
        try:
            fields[name] = data.decode()
            return
        except UnicodeDecodeError:
            pass
    fields[name + "_base64"] = b2a_base64(data, newline=False).decode()


def read_field(fields: Json, name: str) -> bytes:
    text: str | None = fields.get(name)
    return a2b_base64(fields[name + "_base64"]) if text is None else text.encode()


def read_item(fields: Json) -> Item:
    key, value = read_field(fields, "key"), read_field(fields, "value")
    return Item(key, value, fields["version"], fields.get("expires_at"))

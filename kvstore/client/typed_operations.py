"""The operations of `batch`, as types. Each has the arguments of the client's method of that name."""

from dataclasses import KW_ONLY, dataclass

from kvstore.client.items import Data, Duration


@dataclass(frozen=True, slots=True)
class Get:
    key: Data


@dataclass(frozen=True, slots=True)
class Put:
    key: Data
    value: Data
    _: KW_ONLY
    ttl: Duration | None = None
    if_version: int | None = None
    if_value: Data | None = None
    keep_ttl: bool = False


@dataclass(frozen=True, slots=True)
class Delete:
    key: Data
    _: KW_ONLY
    if_version: int | None = None
    if_value: Data | None = None


@dataclass(frozen=True, slots=True)
class Add:
    key: Data
    amount: int = 1
    _: KW_ONLY
    min: int | None = None
    max: int | None = None
    ttl: Duration | None = None
    ttl_if_new: Duration | None = None
    if_version: int | None = None


@dataclass(frozen=True, slots=True)
class Touch:
    key: Data
    ttl: Duration
    _: KW_ONLY
    if_version: int | None = None


Typed = Get | Put | Delete | Add | Touch

"""What the SDK raises."""

from typing import Any


class Error(Exception):
    """The root of the SDK's errors."""

    #: The error's code in the HTTP interface.
    code = "error"
    #: From `put_many`: so many items from the start are stored for certain. Later ones may be.
    written = 0


class BadRequest(Error, ValueError):
    """An argument is not valid. Nothing was changed."""

    code = "bad_request"


class TooLarge(BadRequest):
    """A key or value is over its limit. Nothing was changed."""

    code = "too_large"


class Unauthenticated(Error):
    """The token is missing or unknown."""

    code = "unauthenticated"


class Forbidden(Error):
    """The token's role or prefixes do not allow this."""

    code = "forbidden"


class ConditionFailed(Error):
    """A condition does not hold, such as the key's version or the bounds of a sum. Nothing was changed."""

    code = "condition_failed"
    #: The version that the key had instead, or 0 if it was absent. None if that was not the cause.
    version: int | None = None
    #: In a transaction, the operation that failed, such as "add", and its key.
    op: str | None = None
    key: bytes | None = None
    #: The places of some operations of a transaction that failed.
    _places: tuple[int, ...] = ()


class LockLost(ConditionFailed):
    """The lock that guards a transaction is not held any more. Nothing was changed."""


class Conflict(Error):
    """Others kept holding or changing a transaction's keys until the timeout. Nothing was changed."""

    code = "conflict"
    #: From `transact`: keys that it had read, and that others changed, the most frequent first. For a range,
    #: its start.
    keys: tuple[bytes, ...] = ()


class LockTimeout(Conflict, TimeoutError):
    """A lock did not come free within its `timeout`."""


class SnapshotGone(Error):
    """The snapshot has run out, was closed, or was dropped for want of room. Take another."""

    code = "snapshot_gone"


class HistoryLost(Error):
    """The past is not kept that far back, or was undone. Read the keys anew, as by a watch with `initial`."""

    code = "history_lost"
    #: The first version that can be asked for. None for a watch.
    oldest: int | None = None


class StorageFull(Error):
    """The cluster has no room for the write, which was not applied."""

    code = "storage_full"


class Unavailable(Error):
    """The cluster did not serve the request in time. A write was not applied, and never will be."""

    code = "unavailable"


class OutcomeUnknown(Error):
    """A write was sent and no answer to it could be had. It may have been applied, or may yet be."""

    code = "outcome_unknown"


_BY_CODE = {kind.code: kind for kind in Error.__subclasses__()} | {
    "too_large": TooLarge,
    "key_too_long": TooLarge,
    "overloaded": Unavailable,
    "wrong_cluster": Unavailable,
}


def error_of(code: str, message: str) -> Error:
    error = _BY_CODE.get(code, Error)(message)
    error.code = code
    return error


def error_in_json(result: dict[str, Any]) -> Error:
    """From the body of an answer, or the result of one operation."""
    fields = result["error"]
    error = error_of(fields["code"], fields["message"])
    if isinstance(error, ConditionFailed):
        error.version, error._places = result.get("version"), tuple(fields.get("ops", ()))
    elif isinstance(error, HistoryLost):
        error.oldest = fields.get("oldest")
    return error

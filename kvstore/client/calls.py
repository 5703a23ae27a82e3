"""Operations on one key, and counting and deleting ranges."""

from collections.abc import Callable

from kvstore.client.arguments import check_function
from kvstore.client.backoff import backoff
from kvstore.client.batches import add_operation, operation_on, put_operation, run_batch
from kvstore.client.errors import BadRequest, ConditionFailed, Error, OutcomeUnknown
from kvstore.client.items import (
    Data,
    Duration,
    Item,
    Json,
    View,
    as_key,
    as_seconds,
    as_value,
    as_version,
    consistency,
    key_path,
    read_field,
    target,
    view_of,
)
from kvstore.client.session import Attempts, Session, json_of
from kvstore.client.steps import Plan, Sleep

DELETE_STEP_KEYS = 10_000


def get(session: Session, key: Data, stale: bool = False, view: View = None) -> Plan[Item | None]:
    key = as_key(key)
    try:
        # A stale read is for the nearest replica, which the node that is asked knows best.
        path = target(key_path(key), consistency=consistency(stale), **view_of(view))
        reply = yield from session.read(path, None if stale else key)
    except Error as error:
        if error.code == "not_found":
            return None
        raise
    version = reply.headers.get("etag", "").removeprefix("W/").strip('"')
    if not version.isdecimal():
        raise Error("the answer has no version in its ETag: is the endpoint a kvstore node?")
    expires_at = reply.headers.get("kvstore-expires-at")
    return Item(key, reply.body, int(version), float(expires_at) if expires_at else None)


def put(
    session: Session,
    key: Data,
    value: Data,
    ttl: Duration | None,
    if_version: int | None,
    keep_ttl: bool = False,
) -> Plan[int]:
    key, value, headers = as_key(key), as_value(value), _condition(if_version)
    path = target(key_path(key), ttl=None if ttl is None else ttl_text(ttl), keep_ttl=bool(keep_ttl))
    reply = yield from Attempts(session, write=True).until_answered("PUT", path, key, value, headers)
    return int(json_of(reply)["version"])


def delete(session: Session, key: Data, if_version: int | None) -> Plan[bool]:
    key, headers = as_key(key), _condition(if_version)
    reply = yield from Attempts(session, write=True).until_answered(
        "DELETE", key_path(key), key, None, headers
    )
    return bool(json_of(reply)["deleted"])


def add(
    session: Session,
    key: Data,
    amount: int,
    least: int | None,
    most: int | None,
    ttl: Duration | None,
    if_version: int | None,
) -> Plan[int]:
    key = as_key(key)
    operation = add_operation(key, amount, least, most, ttl) | operation_on(key, "add", None, if_version)
    (result,) = yield from run_batch(session, key, [operation], write=True)
    return int(result["value"])


def touch(session: Session, key: Data, ttl: Duration, if_version: int | None) -> Plan[int]:
    key = as_key(key)
    operation = operation_on(key, "touch", as_seconds(ttl, "ttl"), if_version)
    (result,) = yield from run_batch(session, key, [operation], write=True)
    return int(result["version"])


def ttl_text(ttl: Duration) -> str:
    return f"{max(as_seconds(ttl, 'ttl'), 1e-6):.6f}"


def _condition(version: int | None) -> dict[str, str]:
    if version is None:
        return {}
    return {"If-Match": f'"{version}"'} if as_version(version) else {"If-None-Match": "*"}


def update(
    session: Session, key: Data, change: Callable[[bytes | None], Data], ttl: Duration | None
) -> Plan[bytes]:
    check_function(change, "change")
    deadline = session.sources.now() + session.timeout_s
    pauses = backoff(0.002, 0.1, session.sources)
    while True:
        old = yield from get(session, key)
        value = as_value(change(old.value if old else None))
        try:
            if old and ttl is None:
                yield from _replace_value(session, old, value)
            else:
                yield from put(session, key, value, ttl, old.version if old else 0)
            return value
        except ConditionFailed:
            if session.sources.now() >= deadline:
                raise ConditionFailed(f"others kept changing the key for {session.timeout_s:g} s") from None
        yield Sleep(next(pauses))


def _replace_value(session: Session, old: Item, value: bytes) -> Plan[None]:
    """A touch leaves the version, so only the node can know which expiry to keep."""
    try:
        yield from put(session, old.key, value, None, old.version, keep_ttl=True)
    except BadRequest as error:
        if "keep_ttl" not in str(error):
            raise
        # A node of release 0.1 knows neither that nor touches.
        operation = put_operation(old.key, value, None, old.expires_at) | {"if_version": old.version}
        yield from run_batch(session, old.key, [operation], write=True)


def measure(
    session: Session, bounds: dict[str, bytes], stale: bool, view: View = None
) -> Plan[tuple[int, int]]:
    """The number of keys in a range, and their size."""
    path = target("/v1/count", **bounds, consistency=consistency(stale), **view_of(view))
    answer = yield from session.read_json(path)
    return answer["count"], answer["bytes"]


def status(session: Session) -> Plan[Json]:
    return dict((yield from session.read_json("/v1/cluster")))


def delete_range(session: Session, bounds: dict[str, bytes], everything: bool) -> Plan[int]:
    if bool(bounds) == everything:
        raise BadRequest(
            "give either a start, end or prefix that is not empty, or all=True to delete every key"
        )
    deleted = 0
    try:
        while True:
            # A step at a time, so that a range of any size never looks like a node that has hung.
            path = target("/v1/range", **bounds, keys_only=True, limit=DELETE_STEP_KEYS)
            page = yield from session.read_json(path, bounds.get("start") or bounds.get("prefix"))
            if page["cursor"] is None:
                return deleted + (yield from _delete_step(session, bounds))
            boundary = read_field(page["items"][-1], "key") + b"\0"
            deleted += yield from _delete_step(session, bounds | {"end": boundary})
            bounds = bounds | {"start": boundary}
    except Error as error:
        if deleted:
            raise OutcomeUnknown(
                f"the first {deleted:,} keys of the range are deleted; then {error}"
            ) from error
        raise


def _delete_step(session: Session, bounds: dict[str, bytes]) -> Plan[int]:
    # Sent twice, it would count too few, and delete what was written in between.
    attempts = Attempts(session, write=True, repeatable=False)
    path = target("/v1/range", **bounds, all=not bounds)
    reply = yield from attempts.until_answered("DELETE", path, bounds.get("start") or bounds.get("prefix"))
    return int(json_of(reply)["deleted"])

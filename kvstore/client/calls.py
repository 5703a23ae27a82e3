"""Operations on one key, and counting and deleting ranges."""

from collections.abc import Callable

from kvstore.client.arguments import check_function
from kvstore.client.backoff import backoff
from kvstore.client.batches import add_operation, operation_on, put_operation, run_batch, value_condition
from kvstore.client.errors import BadRequest, ConditionFailed, Error, OutcomeUnknown
from kvstore.client.items import (
    Data,
    Duration,
    Item,
    Json,
    Size,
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
from kvstore.client.steps import Plan, Sleep, T
from kvstore.client.together import Call

DELETE_STEP_KEYS = 10_000


class Get(Call[Item | None]):
    writes = False

    def __init__(self, key: Data, stale: bool = False, view: View = None) -> None:
        """One with a `view` must go alone."""
        self.key, self.stale, self._view = as_key(key), bool(stale), view
        self.size = len(self.key)

    def operation(self) -> Json:
        return operation_on(self.key, "get")

    def value_of(self, result: Json) -> Item | None:
        if result["status"] == 404:
            return None
        return Item(self.key, read_field(result, "value"), result["version"], result.get("expires_at"))

    def alone(self, session: Session, attempts: Attempts | None = None) -> Plan[Item | None]:
        path = key_path(self.key)
        if self.stale or self._view is not None:
            path = target(path, consistency=consistency(self.stale), **view_of(self._view))
        try:
            # A stale read is for the nearest replica, which the node that is asked knows best.
            key = None if self.stale else self.key
            reply = yield from (attempts or Attempts(session)).until_answered("GET", path, key)
        except Error as error:
            if error.code == "not_found":
                return None
            raise
        version = reply.headers.get("etag", "").removeprefix("W/").strip('"')
        if not version.isdecimal():
            raise Error("the answer has no version in its ETag: is the endpoint a kvstore node?")
        expires_at = reply.headers.get("kvstore-expires-at")
        return Item(self.key, reply.body, int(version), float(expires_at) if expires_at else None)


class Put(Call[int]):
    def __init__(
        self,
        key: Data,
        value: Data,
        ttl: Duration | None,
        if_version: int | None,
        keep_ttl: bool = False,
        if_value: Data | None = None,
    ) -> None:
        self._condition = value_condition(if_value)
        self.key, self._value = as_key(key), as_value(value)
        self._if_version = None if if_version is None else as_version(if_version)
        self._ttl, self._keep_ttl = None if ttl is None else ttl_text(ttl), bool(keep_ttl)
        self.size = len(self.key) + len(self._value) + _size_of(self._condition)

    def operation(self) -> Json:
        operation = put_operation(
            self.key, self._value, None if self._ttl is None else float(self._ttl), None
        )
        if self._if_version is not None:
            operation["if_version"] = self._if_version
        if self._keep_ttl:
            operation["keep_ttl"] = True
        return operation | self._condition if self._condition else operation

    def value_of(self, result: Json) -> int:
        return int(result["version"])

    def alone(self, session: Session, attempts: Attempts | None = None) -> Plan[int]:
        if self._condition:
            return (yield from _in_a_batch(self, session, attempts))
        path = target(key_path(self.key), ttl=self._ttl, keep_ttl=self._keep_ttl)
        attempts = attempts or Attempts(session, write=True)
        reply = yield from attempts.until_answered(
            "PUT", path, self.key, self._value, _condition(self._if_version)
        )
        return self.value_of(json_of(reply))


class Delete(Call[bool]):
    def __init__(self, key: Data, if_version: int | None, if_value: Data | None = None) -> None:
        self._condition = value_condition(if_value)
        self.key, self._if_version = as_key(key), None if if_version is None else as_version(if_version)
        self.size = len(self.key) + _size_of(self._condition)

    def operation(self) -> Json:
        return operation_on(self.key, "delete", None, self._if_version) | self._condition

    def value_of(self, result: Json) -> bool:
        return bool(result["deleted"])

    def alone(self, session: Session, attempts: Attempts | None = None) -> Plan[bool]:
        if self._condition:
            return (yield from _in_a_batch(self, session, attempts))
        attempts, headers = attempts or Attempts(session, write=True), _condition(self._if_version)
        reply = yield from attempts.until_answered("DELETE", key_path(self.key), self.key, None, headers)
        return self.value_of(json_of(reply))


def _size_of(condition: Json) -> int:
    return sum([len(text.encode()) for text in condition.values()]) if condition else 0


def _in_a_batch(call: Call[T], session: Session, attempts: Attempts | None) -> Plan[T]:
    (result,) = yield from run_batch(session, call.key, [call.operation()], write=True, attempts=attempts)
    return call.value_of(result)


class _InBatch(Call[int]):
    """A write that has no route of its own. Its value is one field of its result."""

    def __init__(self, key: bytes, operation: Json, field: str) -> None:
        self.key, self.size, self._operation, self._field = key, len(key), operation, field

    def operation(self) -> Json:
        return self._operation

    def value_of(self, result: Json) -> int:
        return int(result[self._field])

    def alone(self, session: Session, attempts: Attempts | None = None) -> Plan[int]:
        return _in_a_batch(self, session, attempts)


class Add(_InBatch):
    def __init__(
        self,
        key: Data,
        amount: int,
        least: int | None,
        most: int | None,
        ttl: Duration | None,
        if_version: int | None,
        ttl_if_new: Duration | None = None,
    ) -> None:
        key = as_key(key)
        operation = add_operation(key, amount, least, most, ttl, ttl_if_new) | operation_on(
            key, "add", None, if_version
        )
        super().__init__(key, operation, "value")


class Touch(_InBatch):
    def __init__(self, key: Data, ttl: Duration, if_version: int | None) -> None:
        key = as_key(key)
        super().__init__(key, operation_on(key, "touch", as_seconds(ttl, "ttl"), if_version), "version")


def ttl_text(ttl: Duration) -> str:
    return f"{max(as_seconds(ttl, 'ttl'), 1e-6):.6f}"


def _condition(version: int | None) -> dict[str, str]:
    if version is None:
        return {}
    return {"If-Match": f'"{version}"'} if version else {"If-None-Match": "*"}


def update(
    session: Session, key: Data, change: Callable[[bytes | None], Data], ttl: Duration | None
) -> Plan[bytes]:
    check_function(change, "change")
    deadline = session.sources.now() + session.timeout_s
    pauses = backoff(0.002, 0.1, session.sources)
    while True:
        old = yield from Get(key).alone(session)
        value = as_value(change(old.value if old else None))
        try:
            if old and ttl is None:
                yield from _replace_value(session, old, value)
            else:
                yield from Put(key, value, ttl, old.version if old else 0).alone(session)
            return value
        except ConditionFailed:
            if session.sources.now() >= deadline:
                raise ConditionFailed(f"others kept changing the key for {session.timeout_s:g} s") from None
        yield Sleep(next(pauses))


def _replace_value(session: Session, old: Item, value: bytes) -> Plan[None]:
    """A touch leaves the version, so only the node can know which expiry to keep."""
    try:
        yield from Put(old.key, value, None, old.version, keep_ttl=True).alone(session)
    except BadRequest as error:
        if "keep_ttl" not in str(error):
            raise
        # A node of release 0.1 knows neither that nor touches.
        operation = put_operation(old.key, value, None, old.expires_at) | {"if_version": old.version}
        yield from run_batch(session, old.key, [operation], write=True)


def measure(session: Session, bounds: dict[str, bytes], stale: bool, view: View = None) -> Plan[Size]:
    """The number of keys in a range, and their size."""
    path = target("/v1/count", **bounds, consistency=consistency(stale), **view_of(view))
    answer = yield from session.read_json(path)
    return Size(answer["count"], answer["bytes"])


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

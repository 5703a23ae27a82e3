"""`batch`: operations of any kind in one request, each with a result or an error of its own."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any, get_args

from kvstore.client import batches
from kvstore.client.errors import BadRequest, Error, error_in_json
from kvstore.client.items import Item, Json, as_key, as_value, read_field, read_item
from kvstore.client.session import Session
from kvstore.client.steps import Plan
from kvstore.client.typed_operations import Typed

Operation = Typed | Mapping[str, Any]
Result = Item | int | bool | Error | None

#: The fields that each operation needs, and those that it may have.
_FIELDS: dict[str, tuple[set[str], set[str]]] = {
    "get": (set(), set()),
    "put": ({"value"}, {"ttl", "keep_ttl", "if_version", "if_value"}),
    "delete": (set(), {"if_version", "if_value"}),
    "add": (set(), {"amount", "min", "max", "ttl", "ttl_if_new", "if_version"}),
    "touch": ({"ttl"}, {"if_version"}),
}


def run(session: Session, given: Iterable[Operation]) -> Plan[list[Result]]:
    if isinstance(given, Mapping | Typed):
        raise TypeError("batch takes a list of operations, not one")
    operations = [_checked(each, place) for place, each in enumerate(given)]
    keys = [read_field(each, "key") for each in operations]
    written = [key for key, each in zip(keys, operations, strict=True) if each["op"] != "get"]
    uses = Counter(keys)
    if repeated := next((key for key in written if uses[key] > 1), None):
        # One that is sent again could overtake the other.
        raise BadRequest(f"the batch writes {repeated!r} and uses it again: use transact, or two batches")
    results: list[Json] = [{}] * len(operations)
    failure = None
    try:
        if operations:
            yield from batches.run_batch(
                session,
                keys[0],
                operations,
                write=bool(written),
                allow_failed_conditions=True,
                results=results,
            )
    except Error as error:
        if not any(results):
            raise
        failure = error
    return [
        _result(operation["op"], result) if result else failure
        for operation, result in zip(operations, results, strict=True)
    ]


def _checked(operation: Operation, place: int) -> Json:
    if isinstance(operation, Typed):
        given = {each.name: getattr(operation, each.name) for each in fields(operation)}
        operation = given | {
            "op": next(k for k in get_args(Typed) if isinstance(operation, k)).__name__.lower()
        }
    if not isinstance(operation, Mapping):
        raise TypeError(f'operation {place} must be a mapping, or an operation such as Get("a")')
    if not isinstance(op := operation.get("op"), str) or op not in _FIELDS:
        raise BadRequest(f"operation {place} needs an op out of {', '.join(_FIELDS)}, not {op!r}")
    needed, optional = _FIELDS[op]
    if missing := sorted((needed | {"key"}) - {name for name, each in operation.items() if each is not None}):
        raise BadRequest(f"operation {place}, a {op}, needs a {missing[0]}")
    if unknown := operation.keys() - needed - optional - {"op", "key"}:
        raise BadRequest(f"operation {place}, a {op}, takes no {unknown.pop()!r}")
    key, field = as_key(operation["key"]), operation.get
    checked = batches.operation_on(key, op, field("ttl"), field("if_version"))
    checked |= batches.value_condition(field("if_value"))
    if op == "put":
        checked |= batches.put_operation(key, as_value(operation["value"]), None, None)
        return checked | {"keep_ttl": True} if field("keep_ttl") else checked
    if op == "add":
        if field("ttl") is not None and field("ttl_if_new") is not None:
            raise BadRequest(f"operation {place} has both ttl and ttl_if_new")
        return checked | batches.add_operation(
            key, field("amount", 1), field("min"), field("max"), None, field("ttl_if_new")
        )
    return checked


def _result(op: str, result: Json) -> Result:
    if result["status"] == 404:
        return None
    if "error" in result:
        return error_in_json(result)
    if op == "get":
        return read_item(result)
    return bool(result["deleted"]) if op == "delete" else int(result["value" if op == "add" else "version"])

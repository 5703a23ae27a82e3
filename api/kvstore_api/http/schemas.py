"""JSON Schemas of the bodies, for the OpenAPI document."""

from __future__ import annotations

from typing import Any

from kvstore.keys import MAX_KEY_BYTES
from kvstore.operations import LEAST_NUMBER, MOST_NUMBER
from kvstore_api.http import entries, limits, parameters
from kvstore_api.http.replies import STATUS_OF

Schema = dict[str, Any]

TEXT: Schema = {"type": "string"}
SWITCH: Schema = {"type": "boolean"}
KEY: Schema = {"type": "string", "minLength": 1, "maxLength": MAX_KEY_BYTES}
TTL: Schema = {"type": "number", "exclusiveMinimum": 0, "maximum": parameters.MAX_TTL_S}
_COUNT: Schema = {"type": "integer", "minimum": 0}
_NUMBER: Schema = {"type": "number"}
_VERSION: Schema = _COUNT | {"maximum": parameters.VERSION_CEILING - 1}
_BASE64: Schema = TEXT | {"pattern": "^([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?$"}


def ref(name: str) -> Schema:
    return {"$ref": f"#/components/schemas/{name}"}


def _list(item: Schema) -> Schema:
    return {"type": "array", "items": item}


def _nullable(schema: Schema) -> Schema:
    return {"anyOf": [schema, {"type": "null"}]}


def _object(required: Schema, optional: Schema | None = None, binary: Schema | None = None) -> Schema:
    """Each field of `binary` is required under its own name or, as base64, under that plus `_base64`."""
    schema: Schema = {"type": "object", "properties": required | (optional or {}), "required": list(required)}
    for name, text in (binary or {}).items():
        schema["properties"] |= {name: text, f"{name}_base64": _BASE64}
        either = {"oneOf": [{"required": [name]}, {"required": [f"{name}_base64"]}]}
        schema.setdefault("allOf", []).append(either)
    return schema


def _operation(op: str, optional: Schema, binary: Schema, required: Schema | None = None) -> Schema:
    optional = {name: _nullable(schema) for name, schema in optional.items()}
    return _object({"op": {"const": op}} | (required or {}), optional, {"key": KEY} | binary) | _CLOSED


def _operations(*names: str) -> Schema:
    kinds = [ref(name) for name in ("Put", "Get", "Delete", "Add", "Touch", "Check", *names)]
    return _object({"ops": _list({"oneOf": kinds}) | {"maxItems": limits.MAX_BATCH_OPERATIONS}}) | _CLOSED


_CLOSED = {"additionalProperties": False}
_INTEGER = {"type": "integer", "minimum": LEAST_NUMBER, "maximum": MOST_NUMBER}
_RANGE_OPTIONS = {
    **dict.fromkeys(("start", "end", "prefix", "delimiter"), TEXT),
    **{f"{name}_base64": _BASE64 for name in ("start", "end", "prefix", "delimiter")},
    **{name: _nullable(SWITCH) for name in ("reverse", "keys_only", "tag")},
    **{name: _nullable(TEXT) for name in ("cursor", "snapshot")},
    "limit": _nullable({"type": "integer", "minimum": 1, "maximum": limits.MAX_PAGE_ITEMS}),
    "consistency": {"enum": ["linearizable", "stale", None]},
}
_PAGE_FIELDS = {"items": _list({"oneOf": [ref("Item"), ref("Prefix")]}), "cursor": _nullable(TEXT)}
_CONDITION = {"if_version": _VERSION | {"description": "The version that the key must have; 0 for absent."}}
_CONDITIONS = _CONDITION | {
    "if_expires_at": {
        "type": "number",
        "minimum": 0,
        "maximum": entries.MAX_IF_EXPIRES_AT,
        "description": "The expires_at that the key must have; 0 for none. Alone, the key must also exist.",
    }
}
_WITH_DEADLINES = SWITCH | {"description": "Also require that no deadline in the page has changed."}
_NULL = {"type": "null"}
_DEADLINE = {"type": "number", "exclusiveMinimum": 0, "maximum": entries.MAX_EXPIRES_AT}
_ITEM_FIELDS = {"value": TEXT, "value_base64": _BASE64, "expires_at": _NUMBER}
_PROBLEM = _object(
    {"code": {"enum": list(STATUS_OF)}, "message": TEXT},
    {"ops": _list(_COUNT) | {"description": "In a transaction, the places of some that failed."}},
)
_NODE = {"id": TEXT, "address": TEXT}

SCHEMAS: dict[str, Schema] = {
    "Error": _object({"error": _PROBLEM}),
    "Ok": _object({"ok": {"const": True}, "id": {"type": "string"}}),
    "Written": _object({"version": _VERSION}),
    "Deleted": _object({"deleted": _COUNT}),
    "Count": _object({"count": _COUNT, "bytes": _COUNT}),
    "Item": _object({"version": _VERSION}, _ITEM_FIELDS, {"key": KEY}),
    "Prefix": _object({}, binary={"prefix": TEXT}),
    "Page": _object(_PAGE_FIELDS, {"tag": TEXT}),
    "Put": _operation(
        "put", _CONDITIONS | {"ttl": TTL, "expires_at": _DEADLINE, "keep_ttl": SWITCH}, {"value": TEXT}
    )
    | {"not": _object({"ttl": _NUMBER, "expires_at": _NUMBER})},
    "Get": _operation("get", {}, {}),
    "Delete": _operation("delete", _CONDITIONS, {}),
    "Add": _operation(
        "add", _CONDITION | {"min": _INTEGER, "max": _INTEGER, "ttl": TTL}, {}, {"amount": _INTEGER}
    ),
    "Touch": _operation("touch", _CONDITION, {}, {"ttl": TTL}),
    "Check": _operation("check", _CONDITIONS | {"range": _NULL, "with_deadlines": _NULL}, {})
    | {"anyOf": [_object({name: schema}) for name, schema in _CONDITIONS.items()]},
    "CheckRange": _object(
        {"op": {"const": "check"}, "range": TEXT},
        dict.fromkeys(_CONDITIONS, _NULL) | {"with_deadlines": _nullable(_WITH_DEADLINES)},
    )
    | _CLOSED,
    "Range": _object({"op": {"const": "range"}}, _RANGE_OPTIONS) | _CLOSED,
    "Batch": _operations("Range"),
    "Transaction": _operations("CheckRange"),
    "Snapshot": _object({"snapshot": TEXT}),
    "Result": _object(
        {"status": {"enum": [200, 201, *dict.fromkeys(STATUS_OF.values())]}},
        {"key": KEY, "key_base64": _BASE64, "version": _VERSION, "deleted": _COUNT, "error": _PROBLEM}
        | _ITEM_FIELDS
        | _PAGE_FIELDS
        | {"tag": TEXT},
    ),
    "Results": _object({"results": _list(ref("Result"))}),
    "Location": _object({"replicas": _list(TEXT), "leader": _nullable(TEXT), "route": _list(TEXT)}),
    "Position": _object({"segment": _COUNT}, binary={"key": TEXT}),
    "Neighbour": _object(
        _NODE | {"position": _nullable(ref("Position")), "round_trip_ms": _nullable(_NUMBER)}
    ),
    "Status": _object(
        _NODE
        | {
            "version": TEXT,
            "protocol": _COUNT,
            "cluster_id": _nullable(TEXT),
            "state": {"enum": ["waiting", "up", "leaving"]},
            "position": _nullable(ref("Position")),
            "zone": _nullable(TEXT),
            "predecessor": _nullable(ref("Neighbour")),
            "successors": _list(ref("Neighbour")),
            "fingers": _list(_object({"exact": ref("Neighbour"), "near": ref("Neighbour")})),
        }
    ),
    "Node": _object(
        _NODE | {"state": {"enum": ["up", "down", "leaving"]}},
        {
            "position": _nullable(ref("Position")),
            "keys": _COUNT,
            "bytes": _COUNT,
            "weight": _nullable(_NUMBER),
            "version": _nullable(TEXT),
            "protocol": _nullable(_COUNT),
            "clock_skew": _nullable(_NUMBER),
            "zone": _nullable(TEXT),
            "mirrors": _list(_object({"whole": SWITCH}, binary={"prefix": TEXT})),
            "disk": _nullable(_object({"used_bytes": _COUNT, "capacity_bytes": _COUNT, "full": SWITCH})),
        },
    ),
    "Slice": _object(
        {"leader": _nullable(TEXT), "voters": _list(TEXT)},
        {"learners": _list(TEXT), "keys": _COUNT, "bytes": _COUNT, "level": _COUNT, "busy": _nullable(TEXT)},
        {"start": TEXT, "end": _nullable(TEXT)},
    ),
    "Upgrade": _object({"version": TEXT, "waiting_for": _list(TEXT), "reversible": SWITCH}),
    "Cluster": _object(
        {
            "cluster_id": TEXT,
            "health": {"enum": ["ok", "under_replicated", "unavailable"]},
            "notes": _list(TEXT),
            "replicas": _COUNT,
            "settled": SWITCH,
            "upgrade": _nullable(ref("Upgrade")),
            "nodes": _list(ref("Node")),
            "lost": _list(_object(_NODE | {"replaced_at": _NUMBER})),
            "slices": _list(ref("Slice")),
        },
        {"activity": ref("Activity")},
    ),
    "Activity": _object(
        {
            "step_seconds": _NUMBER,
            "requests": _list(
                _object(
                    {"per_second": _NUMBER, "failed_per_second": _NUMBER}
                    | dict.fromkeys(("p50_ms", "p99_ms"), _nullable(_NUMBER))
                )
            ),
            "hot": _list(
                _object(
                    {"per_second": _NUMBER},
                    {"key": TEXT, "key_base64": _BASE64, "prefix": TEXT, "prefix_base64": _BASE64},
                )
            ),
            "events": _list(
                _object(
                    {"at": _NUMBER, "node": TEXT, "kind": TEXT, "text": TEXT},
                    {"start": TEXT, "start_base64": _BASE64},
                )
            ),
        }
    ),
    "Token": _object(
        {
            "name": _nullable(TEXT),
            "role": {"enum": ["read", "write", "admin"]},
            "prefixes": _nullable(_list(TEXT)),
        }
    ),
    "Founded": _object({"cluster_id": TEXT}),
    "Decommission": _object({"node": TEXT | {"minLength": 1, "maxLength": 300}}, {"force": SWITCH})
    | {"additionalProperties": False},
    "Verify": _object({"job": TEXT | {"minLength": 1, "maxLength": 64}}, {"discard": SWITCH})
    | {"additionalProperties": False},
    "Verified": _object(
        {
            "done": SWITCH,
            "nodes": _COUNT,
            "records_mended": _COUNT,
            "replicas_copied": _COUNT,
            "problems": _list(TEXT),
        }
    ),
    "Draining": _object({"node": TEXT, "address": TEXT, "slices": _COUNT, "bytes": _COUNT, "done": SWITCH}),
}

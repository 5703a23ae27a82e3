"""JSON Schemas of the bodies, for the OpenAPI document. A request's comes from the type that parses it."""

from __future__ import annotations

from typing import Any

import msgspec

from kvstore_api.http import entries, operator, settings
from kvstore_api.http.replies import STATUS_OF

Schema = dict[str, Any]

TEXT: Schema = {"type": "string"}
BOOLEAN: Schema = {"type": "boolean"}
KEY = msgspec.json.schema(entries.Key)
TTL = msgspec.json.schema(entries.Ttl)
_COUNT: Schema = {"type": "integer", "minimum": 0}
_NUMBER: Schema = {"type": "number"}
_NULL: Schema = {"type": "null"}
_VERSION = msgspec.json.schema(entries.Version)
_BASE64 = msgspec.json.schema(entries.Base64)


def ref(name: str) -> Schema:
    return {"$ref": f"#/components/schemas/{name}"}


def _list(item: Schema) -> Schema:
    return {"type": "array", "items": item}


def _nullable(schema: Schema) -> Schema:
    return {"anyOf": [schema, _NULL]}


def _object(required: Schema, optional: Schema | None = None, binary: Schema | None = None) -> Schema:
    """Each field of `binary` is required under its own name or, as base64, under that plus `_base64`."""
    schema: Schema = {"type": "object", "properties": required | (optional or {}), "required": list(required)}
    for name, text in (binary or {}).items():
        schema["properties"] |= {name: text, f"{name}_base64": _BASE64}
        schema.setdefault("allOf", []).append(_text_or_base64(name))
    return schema


def _text_or_base64(name: str) -> Schema:
    return {"oneOf": [{"required": [name]}, {"required": [f"{name}_base64"]}]}


def _request(kind: type, **fields: Schema | None) -> Schema:
    """The schema of what `kind` parses. Each of `fields` replaces a property, or with None removes it."""
    schema: Schema = msgspec.json.schema_components([kind])[1][kind.__name__]
    del schema["title"]
    schema["properties"] = {name: each for name, each in (schema["properties"] | fields).items() if each}
    if binary := [name for name in ("key", "value") if name in schema["properties"]]:
        schema["allOf"] = [_text_or_base64(name) for name in binary]
    return schema


def _operations(extra: str) -> Schema:
    schema = _request(entries.OperationsJson)
    names = ("Put", "Get", "Delete", "Add", "Touch", "Check", extra)
    schema["properties"]["ops"]["items"] = {"oneOf": [ref(name) for name in names]}
    return schema


_PAGE_FIELDS = {"items": _list({"oneOf": [ref("Item"), ref("Prefix")]}), "cursor": _nullable(TEXT)}
_ITEM_FIELDS = {"value": TEXT, "value_base64": _BASE64, "expires_at": _NUMBER}
_PROBLEM = _object(
    {"code": {"enum": list(STATUS_OF)}, "message": TEXT},
    {
        "ops": _list(_COUNT) | {"description": "In a transaction, the places of some that failed."},
        "oldest": _VERSION | {"description": "With history_lost, the first version that can be asked for."},
    },
)
_PAST = {"past_seconds": _nullable(_NUMBER)}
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
    "Put": _request(entries.PutJson) | {"not": _object({"ttl": _NUMBER, "expires_at": _NUMBER})},
    "Get": _request(entries.GetJson),
    "Delete": _request(entries.DeleteJson),
    "Add": _request(entries.AddJson),
    "Touch": _request(entries.TouchJson),
    # One type parses both kinds of check, since they share their `op`.
    "Check": _request(entries.CheckJson, range=_NULL, with_deadlines=_NULL)
    | {"not": {"properties": {"if_version": _NULL, "if_expires_at": _NULL}}},
    "CheckRange": _request(
        entries.CheckJson, range=TEXT, if_version=_NULL, if_expires_at=_NULL, key=None, key_base64=None
    )
    | {"required": ["op", "range"]},
    # The released document lists null among these values, which msgspec would write apart.
    "Range": _request(entries.RangeJson, consistency={"enum": ["linearizable", "stale", None]}),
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
    "Results": _object({"results": _list(ref("Result"))}, {"version": _VERSION}),
    "Change": _object(
        {"type": {"enum": ["put", "delete", "touch"]}, "version": _VERSION},
        _ITEM_FIELDS | {"expired": BOOLEAN, "previous": ref("Item"), "by": TEXT},
        {"key": KEY},
    ),
    "History": _object({"changes": _list(ref("Change")), "cursor": _nullable(TEXT), "oldest": _VERSION}),
    "Commits": _object(
        {
            "commits": _list(_object({"version": _VERSION, "changes": _list(ref("Change"))})),
            "through": _VERSION,
        }
    ),
    "Settings": _object({"keep_past": _COUNT, "copy_rate": _COUNT, "replicas": _COUNT}),
    "NewSettings": _request(settings.SettingsJson),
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
        },
        _PAST,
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
            "settings_version": _nullable(_COUNT),
            "mirrors": _list(_object({"whole": BOOLEAN}, binary={"prefix": TEXT})),
            "disk": _nullable(_object({"used_bytes": _COUNT, "capacity_bytes": _COUNT, "full": BOOLEAN})),
        },
    ),
    "Copy": _object({"node": TEXT, "bytes": _COUNT, "bytes_left": _COUNT, "seconds_left": _nullable(_COUNT)}),
    "Slice": _object(
        {"leader": _nullable(TEXT), "voters": _list(TEXT)},
        {"learners": _list(TEXT), "keys": _COUNT, "bytes": _COUNT, "level": _COUNT, "busy": _nullable(TEXT)}
        | {"copies": _list(ref("Copy"))}
        | _PAST,
        {"start": TEXT, "end": _nullable(TEXT)},
    ),
    "Upgrade": _object({"version": TEXT, "waiting_for": _list(TEXT), "reversible": BOOLEAN}),
    "Cluster": _object(
        {
            "cluster_id": TEXT,
            "health": {"enum": ["ok", "under_replicated", "unavailable"]},
            "notes": _list(TEXT),
            "replicas": _COUNT,
            "settled": BOOLEAN,
            "upgrade": _nullable(ref("Upgrade")),
            "nodes": _list(ref("Node")),
            "lost": _list(_object(_NODE | {"replaced_at": _NUMBER})),
            "slices": _list(ref("Slice")),
        },
        {"activity": ref("Activity")} | _PAST,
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
    "Decommission": _request(operator.DecommissionJson),
    "Verify": _request(operator.VerifyJson),
    "Verified": _object(
        {
            "done": BOOLEAN,
            "nodes": _COUNT,
            "records_mended": _COUNT,
            "replicas_copied": _COUNT,
            "problems": _list(TEXT),
        }
    ),
    "Draining": _object({"node": TEXT, "address": TEXT, "slices": _COUNT, "bytes": _COUNT, "done": BOOLEAN}),
}

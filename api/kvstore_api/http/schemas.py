"""JSON Schemas of the bodies, for the OpenAPI document. A request's comes from the type that parses it."""

from __future__ import annotations

from typing import Any

import msgspec

from kvstore.ring.ring import OVERLAYS
from kvstore_api.http import entries, operator, settings, token_routes
from kvstore_api.http.replies import STATUS_OF

Schema = dict[str, Any]

TEXT: Schema = {"type": "string"}
BOOLEAN: Schema = {"type": "boolean"}
KEY = msgspec.json.schema(entries.Key)
TTL = msgspec.json.schema(entries.Ttl)
_COUNT: Schema = {"type": "integer", "minimum": 0}
_NUMBER: Schema = {"type": "number"}
_NULL: Schema = {"type": "null"}
#: Only null. Written plainly, that breaks the types of some generated clients.
_UNUSED: Schema = {"anyOf": [_NULL, {"not": {}}]}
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
        schema.setdefault("allOf", []).append(_text_or_base64(name, text))
    return schema


def _text_or_base64(name: str, text: Schema) -> Schema:
    """Each choice has its field's type, or a generated client would take any object for it."""
    choices = {name: text, f"{name}_base64": _BASE64}
    return {"oneOf": [{"type": "object", "properties": {k: v}, "required": [k]} for k, v in choices.items()]}


def _result(
    status: list[int], required: Schema, optional: Schema | None = None, binary: Schema | None = None
) -> Schema:
    return _object({"status": {"enum": status}} | required, optional, binary)


def _event(name: str, data: Schema) -> Schema:
    return _object({"event": {"const": name}, "data": data}, {"id": TEXT})


def _request(kind: type, required: tuple[str, ...] = ("key", "value"), **fields: Schema | None) -> Schema:
    """The schema of what `kind` parses. Each of `fields` replaces a property, or with None removes it."""
    schema: Schema = msgspec.json.schema_components([kind])[1][kind.__name__]
    del schema["title"]
    schema["properties"] = {name: each for name, each in (schema["properties"] | fields).items() if each}
    if binary := [name for name in required if name in schema["properties"]]:
        schema["allOf"] = [_text_or_base64(name, schema["properties"][name]) for name in binary]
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
_LIMITS = {"expires_at": _NUMBER, "rate": _NUMBER}
_OVERLAY: Schema = {"enum": list(OVERLAYS)}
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
    "Check": _request(entries.CheckJson, range=_UNUSED, with_deadlines=_UNUSED)
    | {
        "not": {
            "properties": {
                "if_version": _NULL,
                "if_expires_at": _NULL,
                "if_value": _NULL,
                "if_value_base64": _NULL,
            }
        }
    },
    "CheckRange": _request(
        entries.CheckJson,
        range=TEXT,
        if_version=_UNUSED,
        if_expires_at=_UNUSED,
        if_value=_UNUSED,
        if_value_base64=_UNUSED,
        key=None,
        key_base64=None,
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
    )
    | {"description": "All fields that a result can have. GetResult and its kin type each kind."},
    "GetResult": _result([200], {"version": _VERSION}, {"expires_at": _NUMBER}, {"key": KEY, "value": TEXT}),
    "RangeResult": _result([200], _PAGE_FIELDS, {"tag": TEXT}),
    "AddResult": _result([200], {"value": TEXT, "version": _VERSION}),
    "DeleteResult": _result([200], {"deleted": _COUNT}),
    "PutResult": _result([200, 201], {"version": _VERSION}) | {"description": "Also that of a touch."},
    "CheckResult": _result([200], {}, {"version": _VERSION}),
    "FailedResult": _result(
        list(dict.fromkeys(STATUS_OF.values())), {"error": _PROBLEM}, {"version": _VERSION}
    ),
    "Event": {
        "description": "One server-sent event, with its data parsed as JSON.",
        "oneOf": [ref(f"{name}Event") for name in ("Ready", "Put", "Delete", "Synced", "Error")],
    },
    "ReadyEvent": _event("ready", _object({})),
    "PutEvent": _event(
        "put", _object({"version": _VERSION}, {"expires_at": _NUMBER}, {"key": KEY, "value": TEXT})
    ),
    "DeleteEvent": _event("delete", _object({"version": _VERSION}, {"expired": BOOLEAN}, {"key": KEY})),
    "SyncedEvent": _event("synced", _object({})),
    "ErrorEvent": _event("error", ref("Error")),
    "Snapshots": _object(
        {
            "snapshots": _list(
                _object(
                    {"snapshot": _nullable(TEXT), "owner": _nullable(TEXT), "expires_at": _NUMBER},
                    {"version": _VERSION, "start": TEXT, "start_base64": _BASE64}
                    | {"end": _nullable(TEXT), "end_base64": _BASE64},
                )
            )
        }
    ),
    "Lock": _object(
        {
            "holder": TEXT,
            "version": _COUNT,
            "guard": {
                "oneOf": [
                    _object({"op": {"const": "check"}, name: TEXT, "if_version": _VERSION})
                    for name in ("key", "key_base64")
                ]
            },
        }
    ),
    "Released": _object({"released": BOOLEAN}),
    "Usage": _object(
        {
            "prefixes": _list(
                _object({"count": _COUNT, "bytes": _COUNT}, {"direct": BOOLEAN}, {"prefix": TEXT})
            ),
            "cursor": _nullable(TEXT),
        }
    ),
    "Grant": _request(token_routes.GrantJson, ("prefix",)),
    "NewToken": _request(
        token_routes.TokenJson,
        grants=_list(ref("Grant")) | {"minItems": 1, "maxItems": token_routes.MOST_GRANTS},
    ),
    "CreatedToken": _object({"name": TEXT, "grants": _list(ref("Grant")), "secret": TEXT}, _LIMITS),
    "Tokens": _object({"tokens": _list(_object({"name": TEXT, "grants": _list(ref("Grant"))}, _LIMITS))}),
    "Revoked": _object({"revoked": TEXT}),
    "Quota": _request(settings.QuotaJson, ("prefix",)),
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
    "Settings": _object(
        {
            "keep_past": _COUNT,
            "copy_rate": _COUNT,
            "quotas": _list(ref("Quota")),
            "replicas": _COUNT,
            "overlay": _OVERLAY,
        }
    ),
    "NewSettings": _request(
        settings.SettingsJson, quotas=_list(ref("Quota")) | {"maxItems": settings.MOST_QUOTAS}
    ),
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
            "overlay": _OVERLAY,
            "links": _list(ref("Neighbour")),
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
                    | {"failed_operations_per_second": _NUMBER}
                    | dict.fromkeys(("p50_ms", "p99_ms"), _nullable(_NUMBER))
                )
            ),
            "hot": _list(
                _object(
                    {"per_second": _NUMBER},
                    {"key": TEXT, "key_base64": _BASE64, "prefix": TEXT, "prefix_base64": _BASE64},
                )
            ),
            "tokens": _list(_object({"name": TEXT, "per_second": _NUMBER, "bytes_per_second": _NUMBER})),
            "last_positions": _list(_object({"node": TEXT, "position": _nullable(ref("Position"))})),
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
            "grants": _list(ref("Grant")),
        },
        _LIMITS,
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
    "Draining": _object(
        {"node": TEXT, "address": TEXT, "slices": _COUNT, "bytes": _COUNT, "done": BOOLEAN},
        {"bytes_copied": _COUNT, "stuck": _nullable(TEXT), "cancellable": BOOLEAN},
    ),
}

"""The OpenAPI document. Tests hold it to the router's table and to the server's answers."""

from __future__ import annotations

import functools
from collections.abc import Sequence

from kvstore.client.layers.lock import LONGEST_TTL_S
from kvstore.release import VERSION
from kvstore_api.http import feeds, limits, locks, snapshots, usage
from kvstore_api.http.parameters import MAX_BOUND_BYTES, MAX_IDEMPOTENCY_KEY
from kvstore_api.http.replies import STATUS_OF
from kvstore_api.http.schemas import BOOLEAN, KEY, SCHEMAS, TEXT, TTL, Schema, ref

_INTRODUCTION = (
    "An ordered, replicated key-value store; every node answers everything. Keys and bounds are any "
    "bytes, percent-encoded in URLs. In JSON, bytes that are not UTF-8 go in a field ending in `_base64`. "
    "A request may repeat its path and query in the header `Kvstore-Target`, and is then refused with a 400 "
    "if a proxy has changed them. With `Kvstore-Route: any KEY_IN_BASE64`, the answer names that key's "
    "replicas."
)
_ERRORS = {
    "bad_request": "The request is malformed. Nothing changed.",
    "unauthenticated": "The token is missing or unknown.",
    "forbidden": "The token's role or prefixes, or the request's origin or Host, do not allow this.",
    "not_found": "There is no such thing.",
    "conflict": "Others held the keys, or the lock, until the timeout. Nothing is applied, nor ever will be.",
    "snapshot_gone": "The snapshot has run out, was let go, or was dropped for want of room.",
    "history_lost": "The past is not kept that far back, or a recovery has undone it.",
    "condition_failed": "A condition does not hold. Nothing changed.",
    "too_large": "The body is over its limit. Nothing changed.",
    "key_too_long": "A key or bound is over its limit. Nothing changed.",
    "wrong_cluster": "The node is in another cluster than the request names. Nothing changed.",
    "overloaded": "The node is at one of its limits. The write is not applied, and never will be.",
    "unavailable": "The node cannot serve this now. The write is not applied, and never will be.",
    "outcome_unknown": "The write may or may not have been applied.",
    "storage_full": "There is no room. Nothing changed.",
}
_AUTHENTICATED_ERRORS = ("unauthenticated", "forbidden", "overloaded", "unavailable")
_GONE = ("history_lost", "snapshot_gone")
_WRITING = ("outcome_unknown", "storage_full")


def _parameter(name: str, where: str, schema: Schema, description: str) -> Schema:
    required = where == "path"
    return {"name": name, "in": where, "required": required, "schema": schema, "description": description}


def _query(name: str, schema: Schema, description: str) -> Schema:
    return _parameter(name, "query", schema, description)


_BOUND = TEXT | {"maxLength": MAX_BOUND_BYTES}
_KEY = _parameter("key", "path", KEY, "All the rest of the path, percent-decoded once and never tidied.")
_BOUNDS = [
    _query("start", _BOUND, "The lowest key to include."),
    _query("end", _BOUND, "The lowest key to leave out. Empty means no bound."),
    _query("prefix", _BOUND, "Only keys that start with this. Bounds given together intersect."),
]
_CONSISTENCY = _query(
    "consistency", {"enum": ["linearizable", "stale"]}, "`stale` reads the nearest replica, with no majority."
)
_MOMENT = "A version, an RFC 3339 time with a zone, or `now`."
_VIEW = [
    _CONSISTENCY,
    _query("snapshot", TEXT, "Read from the snapshot with this id."),
    _query(
        "at", TEXT, f"Read the keys as they were then. {_MOMENT} The header Kvstore-At gives the version."
    ),
]
_AFTER = _parameter(
    "Kvstore-After",
    "header",
    TEXT | {"pattern": "^[0-9]{1,16}$"},
    "The writes get versions above this. The answer has the same header, with what to send next.",
)
_IF_MATCH = _parameter(
    "If-Match", "header", TEXT | {"pattern": r'^(\*|[0-9]{1,16}|"[0-9]{1,16}")$'}, "A version, or * for any."
)
_IDEMPOTENCY = _parameter(
    "Idempotency-Key",
    "header",
    TEXT | {"minLength": 1, "maxLength": MAX_IDEMPOTENCY_KEY},
    "A write repeated with the same text within 5 minutes applies once, and gets the same answer.",
)
_CLUSTER = _parameter("Kvstore-Cluster", "header", TEXT, "The id of the cluster that this is meant for.")
_CLUSTER_HEADER = {
    "Kvstore-Cluster": {"schema": TEXT, "description": "The id of the node's cluster, once it is in one."}
}
_WRITE = [
    _KEY,
    _IF_MATCH,
    _parameter("If-None-Match", "header", {"enum": ["*"]}, "The key must be absent."),
    _IDEMPOTENCY,
    _AFTER,
]
_READ = [
    _KEY,
    *_VIEW,
    _parameter("If-Match", "header", TEXT, "Versions, or *. Any other version is a 412."),
    _parameter("If-None-Match", "header", TEXT, "Versions, or *. A match is a 304."),
]
_SCAN = [
    *_BOUNDS,
    _query(
        "limit",
        {"type": "integer", "minimum": 1},
        f"Items a page: 1000 by default and {limits.MAX_PAGE_ITEMS} at most. With ndjson, neither holds.",
    ),
    _query("cursor", TEXT, "From the page before, which had the same bounds, direction and delimiter."),
    _query("reverse", BOOLEAN, "From the highest key down."),
    _query("keys_only", BOOLEAN, "Leave out the values."),
    _query("delimiter", _BOUND, "Keys that have this after the prefix fold into one Prefix."),
    _query("tag", BOOLEAN, "Add a tag, by which a transaction can check that the page's keys are unchanged."),
    _query("format", {"enum": ["json", "ndjson"]}, "`ndjson` streams the whole range, an item a line."),
    *_VIEW,
]
_WATCH = [
    *_BOUNDS,
    _query("initial", BOOLEAN, "First send the present items as puts. Ignored when resuming."),
    _query("cursor", TEXT, "The id of the event to resume after."),
    _parameter("Last-Event-ID", "header", TEXT, "As cursor, which it outranks."),
]
_ETAG = {"ETag": {"required": True, "schema": TEXT, "description": "The version, in quotes."}}
_VALUE_HEADERS = _ETAG | {
    "Kvstore-Expires-At": {"schema": {"type": "number"}, "description": "Unix seconds, if the key expires."}
}
_BYTES = {"application/octet-stream": {"schema": TEXT | {"format": "binary"}}}


def _json(name: str) -> Schema:
    return {"application/json": {"schema": ref(name)}}


def _answer(description: str, content: Schema | None, headers: Schema | None = None) -> Schema:
    parts = {"description": description, "content": content, "headers": (headers or {}) | _CLUSTER_HEADER}
    return {name: part for name, part in parts.items() if part}


def _operation(
    name: str,
    summary: str,
    answers: Schema,
    parameters: Sequence[Schema] = (),
    errors: Sequence[str] = (),
    body: Schema | None = None,
    guarded: bool = True,
) -> Schema:
    codes = [
        "bad_request",
        "key_too_long",
        "wrong_cluster",
        *errors,
        *(_AUTHENTICATED_ERRORS if guarded else ()),
    ]
    failures = {str(STATUS_OF[code]): {"$ref": f"#/components/responses/{code}"} for code in codes}
    return {
        "operationId": name,
        "summary": summary,
        "parameters": [*parameters, _CLUSTER],
        **({"requestBody": {"required": body is not _BYTES, "content": body}} if body else {}),
        "responses": dict(sorted((answers | failures).items())),
        # A node that has no tokens asks for none.
        "security": [{"token": []}, {}] if guarded else [],
    }


def _ok(description: str, schema: str) -> Schema:
    return {"200": _answer(description, _json(schema))}


def _text(description: str, *media_types: str) -> Schema:
    return {"200": _answer(description, {media_type: {} for media_type in media_types})}


def _with_head(get: Schema) -> Schema:
    answers = {
        status: {"description": answer.get("description", "As for GET."), "headers": _CLUSTER_HEADER}
        for status, answer in get["responses"].items()
    }
    return {"get": get, "head": get | {"operationId": get["operationId"] + "Head", "responses": answers}}


def _data_paths() -> Schema:
    value = {"200": _answer("The value.", _BYTES, _VALUE_HEADERS), "304": _answer("Unchanged.", None, _ETAG)}
    written = {
        "200": _answer("Replaced.", _json("Written"), _ETAG),
        "201": _answer("Created.", _json("Written"), _ETAG),
    }
    ttl = _query("ttl", TTL, "Seconds until the key expires. A put without it clears an expiry.")
    keep_ttl = _query("keep_ttl", BOOLEAN, "Leave the key's deadline as it is.")
    everything = _query("all", BOOLEAN, "Needed when there is no bound.")
    page = _answer(
        'A page. The last line of ndjson is `{"done": true, "count": N}` or an Error.',
        _json("Page") | {"application/x-ndjson": {}},
    )
    events = {
        "200": _answer(
            "`ready`, then `put`, `delete` and `synced`, and perhaps a last `error`.",
            {"text/event-stream": {"schema": ref("Event")}},
        )
    }
    put_errors = ("condition_failed", "too_large", *_WRITING)
    deleted = _ok("How many keys were deleted.", "Deleted")
    results = _ok("A result for each operation, in order.", "Results")
    return {
        "/v1/kv/{key}": {
            **_with_head(
                _operation("get", "Read a key", value, _READ, ("not_found", "condition_failed", *_GONE))
            ),
            "put": _operation("put", "Write a key", written, [*_WRITE, ttl, keep_ttl], put_errors, _BYTES),
            "delete": _operation("delete", "Delete a key", deleted, _WRITE, ("condition_failed", *_WRITING)),
        },
        "/v1/range": {
            "get": _operation("range", "Read keys in order", {"200": page}, _SCAN, _GONE),
            "delete": _operation(
                "deleteRange", "Delete a range", deleted, [*_BOUNDS, everything, _AFTER], _WRITING
            ),
        },
        "/v1/count": {
            "get": _operation("count", "Count a range", _ok("Its size.", "Count"), [*_BOUNDS, *_VIEW], _GONE)
        },
        "/v1/batch": {
            "post": _operation(
                "batch",
                "Run many operations, not atomically",
                results,
                [*_VIEW, _IDEMPOTENCY, _AFTER],
                ("too_large", *_GONE, *_WRITING),
                _json("Batch"),
            )
        },
        "/v1/watch": {"get": _operation("watch", "Follow a range", events, _WATCH, ("history_lost",))},
    }


def _transaction_paths() -> Schema:
    results = _ok("All were applied. A result for each operation, in order.", "Results")
    failures = ("condition_failed", "conflict", "too_large", *_WRITING)
    ttl = _query(
        "ttl",
        TTL | {"maximum": snapshots.MAX_TTL_S},
        f"Seconds to keep it; {snapshots.DEFAULT_TTL_S} by default.",
    )
    at = _query("at", TEXT, f"Keep the keys as they were then. {_MOMENT}")
    name = _parameter("id", "path", TEXT | {"minLength": 1}, "The snapshot's id.")
    taken, kept = {"201": _answer("Its id.", _json("Snapshot"))}, _ok("Its id.", "Snapshot")
    return {
        "/v1/txn": {
            "post": _operation(
                "txn",
                "Run operations at one instant, or none",
                results,
                [_IDEMPOTENCY, _AFTER],
                failures,
                _json("Transaction"),
            )
        },
        "/v1/snapshots": {
            "get": _operation(
                "snapshots", "List snapshots", _ok("The open ones that the token reaches.", "Snapshots")
            ),
            "post": _operation(
                "takeSnapshot", "Take a snapshot", taken, [*_BOUNDS, ttl, at], ("too_large", "history_lost")
            ),
        },
        "/v1/snapshots/{id}": {
            "put": _operation(
                "renewSnapshot", "Keep a snapshot longer", kept, [name, ttl], ("too_large", *_GONE)
            ),
            "delete": _operation("releaseSnapshot", "Let a snapshot go", kept, [name], ("too_large",)),
        },
    }


def _past_paths() -> Schema:
    def limit(what: str, default: int) -> Schema:
        schema = {"type": "integer", "minimum": 1, "maximum": limits.MAX_PAGE_ITEMS}
        return _query("limit", schema, f"The most {what} in an answer; {default} by default.")

    feed = [
        *_BOUNDS,
        _query("after", TEXT, f"Where to begin. {_MOMENT}") | {"required": True},
        limit("commits", feeds.DEFAULT_COMMITS),
        _query(
            "wait",
            {"type": "number", "minimum": 0, "maximum": feeds.MAX_WAIT_S},
            "Seconds to wait for a change.",
        ),
        _query("previous", BOOLEAN, "Add the item that each change replaced."),
    ]
    history = [_KEY, limit("changes", feeds.DEFAULT_CHANGES), _query("cursor", TEXT, "From the page before.")]
    commits, changes = _ok("Oldest first.", "Commits"), _ok("Newest first.", "History")
    settings = {"200": _answer("All of them.", _json("Settings"), _ETAG)}
    failures = ("condition_failed", "too_large", *_WRITING)
    return {
        "/v1/changes": {
            "get": _operation(
                "changes", "Read the commits to a range", commits, feed, ("history_lost", "too_large")
            )
        },
        "/v1/history/{key}": {
            "get": _operation("history", "Read a key's changes", changes, history, ("history_lost",))
        },
        "/v1/settings": {
            "get": _operation("settings", "Read the cluster's settings", settings),
            "patch": _operation(
                "changeSettings",
                "Change some settings",
                settings,
                [_IF_MATCH],
                failures,
                _json("NewSettings"),
            ),
        },
    }


def _sharing_paths() -> Schema:
    name = _parameter("name", "path", TEXT | {"minLength": 1}, "All the rest of the path.")
    holder = _query("holder", TEXT, "As it came with the lock.") | {"required": True}
    ttl = _query("ttl", TTL | {"maximum": LONGEST_TTL_S}, "Seconds that it lasts unless it is renewed.")
    wait = _query("wait", {"type": "number", "minimum": 0, "maximum": locks.MAX_WAIT_S}, "Seconds to wait.")
    held, failures = _ok("It is held.", "Lock"), ("too_large", *_WRITING)
    levels = [
        *_BOUNDS,
        _query("delimiter", _BOUND, "Where a prefix ends; a slash by default."),
        _query("limit", {"type": "integer", "minimum": 1, "maximum": usage.MAX_PREFIXES}, "Prefixes a page."),
        _query("cursor", TEXT, "From the page before."),
    ]
    created = {"201": _answer("Its secret is shown this once.", _json("CreatedToken"))}
    return {
        "/v1/locks/{name}": {
            "post": _operation(
                "lock", "Take a lock", held, [name, ttl, wait, _AFTER], ("conflict", *failures)
            ),
            "put": _operation(
                "renewLock", "Renew it", held, [name, holder, ttl], ("condition_failed", *failures)
            ),
            "delete": _operation(
                "releaseLock",
                "Release it",
                _ok("Whether it was still held.", "Released"),
                [name, holder, _AFTER],
                failures,
            ),
        },
        "/v1/usage": {
            "get": _operation("usage", "Measure prefixes", _ok("Those of one level.", "Usage"), levels)
        },
        "/v1/tokens": {
            "get": _operation("tokens", "List the cluster's tokens", _ok("Without their secrets.", "Tokens")),
            "post": _operation(
                "createToken",
                "Create a token",
                created,
                (),
                ("condition_failed", *failures),
                _json("NewToken"),
            ),
        },
        "/v1/tokens/{name}": {
            "delete": _operation(
                "revokeToken", "Revoke a token", _ok("Its name.", "Revoked"), [name], ("not_found", *_WRITING)
            )
        },
    }


def _operator_paths() -> Schema:
    def open_to_all(
        name: str, summary: str, answers: Schema, *errors: str, given: Sequence[Schema] = ()
    ) -> Schema:
        return _with_head(_operation(name, summary, answers, given, errors, guarded=False))

    caught_up = _query("caught_up", BOOLEAN, "Also require that each replica here has a leader and keeps up.")
    founded = _ok("The new cluster.", "Founded")
    file = _text("The file.", "text/html", "text/javascript", "text/css", "image/svg+xml")
    name = [_parameter("name", "path", TEXT, "The file's name.")]
    return {
        "/v1/locate/{key}": {
            "get": _operation("locate", "Find a key", _ok("Its replicas, and a route.", "Location"), [_KEY])
        },
        "/v1/status": {"get": _operation("status", "Describe this node", _ok("This node.", "Status"))},
        "/v1/cluster": {
            "get": _operation(
                "cluster",
                "Describe the cluster",
                _ok("All of it.", "Cluster"),
                [_query("activity", BOOLEAN, "Add recent requests, hot ranges and events.")],
            )
        },
        "/v1/token": {"get": _operation("token", "Describe the caller's token", _ok("Its rights.", "Token"))},
        "/v1/init": {
            "post": _operation("init", "Found a cluster", founded, (), ("condition_failed", *_WRITING))
        },
        "/v1/decommission": {
            "post": _operation(
                "decommission",
                "Drain a node; repeat until done",
                _ok("What the node still holds.", "Draining"),
                errors=("not_found", "condition_failed", "too_large", *_WRITING),
                body=_json("Decommission"),
            )
        },
        "/v1/verify": {
            "post": _operation(
                "verify",
                "Check and compare all replicas; repeat with the same job until done",
                _ok("What has been found so far.", "Verified"),
                errors=("too_large", *_WRITING),
                body=_json("Verify"),
            )
        },
        "/metrics": {"get": _operation("metrics", "Read metrics", _text("For Prometheus.", "text/plain"))},
        "/healthz": open_to_all("health", "Check the process", _ok("It works.", "Ok"), "unavailable"),
        "/readyz": open_to_all(
            "ready", "Check membership", _ok("It can route.", "Ok"), "unavailable", given=[caught_up]
        ),
        "/openapi.json": open_to_all("openapi", "Read this document", _text("This.", "application/json")),
        "/": open_to_all("dashboard", "Open the dashboard", _text("The page.", "text/html")),
        "/static/{name}": open_to_all("static", "Read a dashboard file", file, "not_found", given=name),
    }


@functools.cache
def document() -> Schema:
    retry = {"Retry-After": {"required": True, "schema": {"type": "integer"}, "description": "Seconds."}}
    version = {
        "Kvstore-Version": {"schema": {"type": "integer"}, "description": "The key's own, or 0 if absent."}
    }
    headers = dict.fromkeys(("conflict", "overloaded", "unavailable"), retry) | {"condition_failed": version}
    errors = {code: _answer(text, _json("Error"), headers.get(code)) for code, text in _ERRORS.items()}
    return {
        "openapi": "3.1.0",
        "info": {"title": "kvstore", "version": VERSION, "description": _INTRODUCTION},
        "paths": _data_paths() | _transaction_paths() | _past_paths() | _sharing_paths() | _operator_paths(),
        "components": {
            "schemas": SCHEMAS,
            "responses": errors,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }

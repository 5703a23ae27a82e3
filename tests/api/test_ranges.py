import json
from base64 import b64decode, b64encode
from urllib.parse import urlencode

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sortedcontainers import SortedDict

# Few letters, so that keys share prefixes, and among them the ones that trip up bounds and encodings.
texts = st.lists(st.sampled_from([b"\0", b" ", b"/", b"0", b"a", b"\xfe", b"\xff"]), max_size=4).map(b"".join)
bounds = st.fixed_dictionaries({}, optional={"start": texts, "end": texts, "prefix": texts}).filter(
    lambda given: given.get("start", b"") <= (given.get("end") or b"\xff" * 9)
)
options = st.fixed_dictionaries(
    {"limit": st.integers(1, 8), "reverse": st.booleans(), "keys_only": st.booleans()},
    optional={"delimiter": st.sampled_from([b"/", b"\xff", b"a/", b"aa"])},
)
ROOT = b"model/"


def field(document, name):
    if name in document:
        return document[name].encode()
    return b64decode(document[f"{name}_base64"]) if f"{name}_base64" in document else None


def row(item):
    return field(item, "prefix") or (field(item, "key"), field(item, "value"))


def target(path, parameters):
    words = {
        name: str(value).lower() if isinstance(value, bool) else value for name, value in parameters.items()
    }
    return f"{path}?{urlencode(words)}"


def within(model, given):
    keys = model.irange(given.get("start"), given.get("end"), inclusive=(True, False))
    return [key for key in keys if key.startswith(given["prefix"])]


def expected_rows(model, given):
    rows = {}
    for key in within(model, given):
        cut = key.find(given["delimiter"], len(given["prefix"])) if "delimiter" in given else -1
        plain = key, None if given["keys_only"] else model[key]
        rows[plain if cut < 0 else key[: cut + len(given["delimiter"])]] = None
    return list(rows)[:: -1 if given["reverse"] else 1]


@pytest.mark.slow
@settings(max_examples=60, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.dictionaries(texts, texts, min_size=8, max_size=40),
    st.lists(st.tuples(bounds, options), min_size=3, max_size=6),
    bounds,
)
def test_ranges_agree_with_a_sorted_dict(shared_cluster, items, queries, doomed):
    def rooted(given):
        return {"prefix": ROOT} | {name: ROOT + value for name, value in given.items() if value}

    nodes = shared_cluster.nodes
    model = SortedDict({ROOT + key: value for key, value in items.items()})
    assert nodes[0].request("DELETE", target("/v1/range", {"prefix": ROOT})).status == 200
    ops = [
        {"op": "put", "key_base64": b64encode(key).decode(), "value_base64": b64encode(value).decode()}
        for key, value in model.items()
    ]
    assert nodes[1].request("POST", "/v1/batch", json.dumps({"ops": ops}).encode()).status == 200

    for number, (limits, choices) in enumerate(queries):
        if number == 2:
            answer = nodes[2].request("DELETE", target("/v1/range", rooted(doomed)))
            assert answer.json() == {
                "deleted": len([model.pop(key) for key in within(model, rooted(doomed))])
            }
        query = rooted(limits) | choices
        rows, limit, cursor = expected_rows(model, query), choices["limit"], {}
        for start in range(0, len(rows) or 1, limit):  # Each page through another node.
            page = nodes[start // limit % 3].get(target("/v1/range", query | cursor))
            assert [row(item) for item in page["items"]] == rows[start : start + limit]
            assert (page["cursor"] is None) == (start + limit >= len(rows))
            cursor = {"cursor": page["cursor"]}

        lines = nodes[number % 3].request("GET", target("/v1/range", query | {"format": "ndjson"})).body
        *streamed, last = map(json.loads, lines.splitlines())
        assert [row(item) for item in streamed] == rows[:limit]
        assert last == {"done": True, "count": len(streamed)}

        keys = within(model, query)
        size = sum(len(key) + len(model[key]) for key in keys)
        assert nodes[0].get(target("/v1/count", rooted(limits))) == {"count": len(keys), "bytes": size}


async def fill(http, keys, value=""):
    ops = [{"op": "put", "key": key, "value": value} for key in keys]
    assert (await http.post("/v1/batch", json={"ops": ops})).status == 200


async def test_a_page_has_a_default_size_and_a_stream_has_none(http):
    keys = [f"{number:04}" for number in range(4500)]
    await fill(http, keys)
    page = await (await http.get("/v1/range")).json()
    assert [item["key"] for item in page["items"]] == keys[:1000]
    rest = await (await http.get(f"/v1/range?format=ndjson&cursor={page['cursor']}")).text()
    assert [json.loads(line).get("key") for line in rest.splitlines()] == [*keys[1000:], None]


async def test_a_page_ends_after_four_mebibytes(http):
    for key in "abcdef":
        await http.put(f"/v1/kv/{key}", data=b"v" * (1 << 20))
    page = await (await http.get("/v1/range")).json()
    assert len(page["items"]) == 4 and page["cursor"]


async def test_a_prefix_may_end_in_the_highest_byte(http):
    for key in ("%FE%FF", "%FF", "%FF%FF%01"):
        await http.put(f"/v1/kv/{key}")
    counts = [await (await http.get(f"/v1/count?prefix={p}")).json() for p in ("%FE%FF", "%FF", "%FF%FF")]
    assert [count["count"] for count in counts] == [1, 2, 1]


async def test_bad_queries_are_refused_and_delete_nothing(http, refusal):
    await fill(http, "abc")
    cursor = (await (await http.get("/v1/range?limit=1")).json())["cursor"]
    queries = [
        "limit=0",
        "limit=10001",
        "limit=-1",
        "limit=",
        "limit=" + "9" * 5000,
        "reverse=yes",
        "reverse",
    ]
    queries += ["format=xml", "consistency=weak", "start=b&end=a", "prefix=%z", "prefix=a&prefix=b", "%FF=1"]
    queries += ["cursor=!", "cursor=abcd", f"cursor={cursor[:-1]}", f"cursor={cursor}&reverse=true"]
    for query in queries:
        assert await refusal(http.get(f"/v1/range?{query}")) == (400, "bad_request"), query
    assert await refusal(http.get("/v1/count?prefix=" + "k" * 1026)) == (414, "key_too_long")
    for query in ("", "prefx=a", "prefix=", "start=&end=", "all=false", "all=1", "all=true&limit=1"):
        assert await refusal(http.delete(f"/v1/range?{query}")) == (400, "bad_request"), query
    assert await refusal(http.delete("/v1/range?all=true", headers={"If-Match": "1"})) == (400, "bad_request")
    assert await (await http.delete("/v1/range?all=true")).json() == {"deleted": 3}

"""The past over HTTP: `at`, a key's history, the feed, `Kvstore-After`, and the cluster's settings."""

import asyncio
from datetime import UTC, datetime, timedelta, timezone

import pytest


async def put(http, key, value, **options):
    return (await (await http.put(f"/v1/kv/{key}", data=value, **options)).json())["version"]


async def json_of(request):
    response = await request
    assert response.status == 200, await response.text()
    return await response.json()


async def test_every_read_takes_at_and_names_its_version(http):
    await put(http, "a", "1")
    version = await put(http, "b", "1")
    await http.delete("/v1/kv/a")
    await put(http, "c", "1")
    reads = {
        "ops": [{"op": "get", "key": "a"}, {"op": "get", "key": "c"}, {"op": "range", "keys_only": True}]
    }
    paths = "/v1/kv/a", "/v1/kv/c", "/v1/range", "/v1/count"
    responses = [await http.get(path, params={"at": version}) for path in paths]
    responses.append(await http.get("/v1/range", params={"at": version, "format": "ndjson"}))
    responses.append(await http.post("/v1/batch", params={"at": version}, json=reads))
    assert {each.headers["Kvstore-At"] for each in responses} == {str(version)}
    there, absent, page, count, lines, batch = responses
    assert (await there.text(), absent.status, (await count.json())["count"]) == ("1", 404, 2)
    assert [item["key"] for item in (await page.json())["items"]] == ["a", "b"]
    assert (await lines.text()).endswith('{"done":true,"count":2}\n')
    results = (await batch.json())["results"]
    assert [each["status"] for each in results] == [200, 404, 200] and len(results[2]["items"]) == 2


async def test_a_time_in_any_zone_names_its_moment(http):
    await put(http, "k", "before")
    await asyncio.sleep(0.1)
    moment = datetime.now(UTC)
    await asyncio.sleep(0.1)
    version = await put(http, "k", "after")
    east = moment.astimezone(timezone(timedelta(hours=5, minutes=30))).isoformat()
    for text in (moment.isoformat().replace("+00:00", "Z"), east, east.replace("+", " ")):
        assert await (await http.get("/v1/kv/k", params={"at": text})).text() == "before"
    response = await http.get("/v1/kv/k?at=now")
    assert await response.text() == "after" and int(response.headers["Kvstore-At"]) >= version


async def test_a_cursor_keeps_its_pages_version(http, refusal):
    for key in "abc":
        await put(http, key, "old")
    first = await http.get("/v1/range?at=now&limit=1")
    cursor, version = (await first.json())["cursor"], int(first.headers["Kvstore-At"])
    await put(http, "b", "new")
    for at in ("", "&at=now", f"&at={version}"):
        response = await http.get(f"/v1/range?cursor={cursor}{at}")
        assert response.headers["Kvstore-At"] == str(version)
        assert [item["value"] for item in (await response.json())["items"]] == ["old", "old"]
    in_batch = await json_of(http.post("/v1/batch?at=now", json={"ops": [{"op": "range", "cursor": cursor}]}))
    assert in_batch["results"][0]["items"][0]["value"] == "old"
    plain = (await json_of(http.get("/v1/range?limit=1")))["cursor"]
    for query in (f"cursor={cursor}&at={version + 1}", f"cursor={plain}&at=now", f"cursor={cursor[:-3]}"):
        assert await refusal(http.get(f"/v1/range?{query}")) == (400, "bad_request")


@pytest.mark.parametrize(
    ("moment", "cause"),
    [
        ("2030-01-05T14:02:00", "no time zone"),
        ("2200-01-05T14:02:00Z", "in the future"),
        ("8000000000000000", "in the future"),
        ("9" * 5000, "in the future"),
        ("2030-13-05T14:02:00Z", "write a version"),
        ("yesterday", "write a version"),
        ("-1", "write a version"),
        ("", "write a version"),
    ],
    ids=lambda text: text[:24],
)
async def test_a_bad_moment_is_refused_with_its_cause(http, moment, cause):
    for path, name in (
        ("/v1/kv/k", "at"),
        ("/v1/range", "at"),
        ("/v1/count", "at"),
        ("/v1/changes", "after"),
    ):
        response = await http.get(path, params={name: moment})
        assert response.status == 400 and cause in (await response.json())["error"]["message"]


@pytest.mark.parametrize(
    "moment", ["0", "1", "2001-01-01T00:00:00Z", "0001-01-01T00:00:00Z", "1900-01-01T00:00:00Z"]
)
async def test_a_moment_that_is_too_old_is_told_the_oldest(http, moment):
    await put(http, "k", "1")
    requests = [http.get(path + moment) for path in ("/v1/kv/k?at=", "/v1/range?at=", "/v1/changes?after=")]
    requests.append(http.post(f"/v1/batch?at={moment}", json={"ops": [{"op": "get", "key": "k"}]}))
    for response in await asyncio.gather(*requests):
        error = (await response.json())["error"]
        assert (response.status, error["code"]) == (410, "history_lost")
        assert len((await json_of(http.get(f"/v1/changes?after={error['oldest']}")))["commits"]) == 1


async def test_the_past_cannot_be_written(http, refusal):
    for request in (
        http.put("/v1/kv/k?at=now"),
        http.post("/v1/batch?at=now", json={"ops": [{"op": "delete", "key": "k"}]}),
        http.get("/v1/changes"),
        http.get("/v1/changes?after=now&wait=301"),
        http.get("/v1/history/k?cursor=AAAA"),
    ):
        assert await refusal(request) == (400, "bad_request")


async def test_the_feed_and_a_history_tell_every_kind_of_change(http):
    first = await put(http, "k", b"\xff")
    ops = [{"op": "touch", "key": "k", "ttl": 0.05}, {"op": "put", "key": "l", "value": "1"}]
    second = (await json_of(http.post("/v1/txn", json={"ops": ops})))["version"]
    await asyncio.sleep(0.1)
    page = await json_of(http.get(f"/v1/changes?after={first - 1}&previous=true"))
    created, both, (expiry,) = (commit["changes"] for commit in page["commits"])
    deadline, was = both[0]["expires_at"], {"key": "k", "value_base64": "/w==", "version": first}
    assert created == [{"type": "put", **was}]
    assert both == [
        {"type": "touch", "key": "k", "version": second, "expires_at": deadline, "previous": was},
        {"type": "put", "key": "l", "value": "1", "version": second},
    ]
    assert expiry == {
        **{"type": "delete", "key": "k", "version": expiry["version"], "expired": True},
        "previous": was | {"expires_at": deadline},
    }
    assert page["through"] >= expiry["version"]
    newest = await json_of(http.get("/v1/history/k?limit=2"))
    oldest = await json_of(http.get(f"/v1/history/k?cursor={newest['cursor']}"))
    assert [each["type"] for each in newest["changes"]] == ["delete", "touch"]
    assert (oldest["changes"], oldest["cursor"]) == (created, None)


async def test_a_feed_waits_for_a_change_of_its_own_keys(http):
    quiet = await json_of(http.get("/v1/changes?after=now&prefix=k&wait=0.1"))
    waiting = asyncio.ensure_future(
        json_of(http.get(f"/v1/changes?after={quiet['through']}&prefix=k&wait=60"))
    )
    await put(http, "other", "1")
    await asyncio.sleep(0.1)
    assert quiet["commits"] == [] and not waiting.done()
    version = await put(http, "k", "1")
    assert [commit["version"] for commit in (await waiting)["commits"]] == [version]


async def test_a_write_follows_the_version_that_it_is_given(http, refusal):
    ahead = await put(http, "k", "1", headers={"Kvstore-After": "0"}) + 200_000
    assert await put(http, "l", "1", headers={"Kvstore-After": str(ahead)}) > ahead
    told = int((await http.delete("/v1/range?prefix=k")).headers["Kvstore-After"])
    assert told >= (await json_of(http.get("/v1/history/k")))["changes"][0]["version"] > ahead
    for text in ("soon", "-1", "", str(ahead + 3600 * 10**6)):
        assert await refusal(http.put("/v1/kv/m", headers={"Kvstore-After": text})) == (400, "bad_request")
    assert (await http.get("/v1/kv/m")).status == 404


async def test_settings_change_wholly_or_not_at_all(http, refusal):
    response = await http.get("/v1/settings")
    before, tag = await response.json(), response.headers["ETag"]
    assert before["keep_past"] == 3600
    for body in (
        {"keep_past": 299},
        {"keep_past": "1h"},
        {"keep_past": 600, "other": 1},
        {"replicas": 9},
        [],
    ):
        assert await refusal(http.patch("/v1/settings", json=body)) == (400, "bad_request")
    changed = before | {"keep_past": 600}
    assert await json_of(http.patch("/v1/settings", json=changed, headers={"If-Match": tag})) == changed
    late = http.patch("/v1/settings", json={"keep_past": 900}, headers={"If-Match": tag})
    assert await refusal(late) == (412, "condition_failed")
    assert await json_of(http.get("/v1/settings")) == changed
    assert (await json_of(http.get("/v1/range")))["items"] == []


async def test_a_batch_at_a_moment_is_read_whole_at_that_of_its_cursor(http, refusal):
    for key in "abc":
        await put(http, key, "old")
    first = await http.get("/v1/range?limit=1&at=now")
    reads = {"ops": [{"op": "range", "cursor": (await first.json())["cursor"]}, {"op": "get", "key": "b"}]}
    await put(http, "b", "new")
    response = await http.post("/v1/batch?at=now", json=reads)
    page, item = (await response.json())["results"]
    assert page["items"][0]["value"] == item["value"] == "old"
    assert response.headers["Kvstore-At"] == first.headers["Kvstore-At"]
    reads["ops"].append(
        {"op": "range", "cursor": (await json_of(http.get("/v1/range?limit=1&at=now")))["cursor"]}
    )
    assert await refusal(http.post("/v1/batch?at=now", json=reads)) == (400, "bad_request")


async def test_a_refusal_names_no_version_that_was_read(http):
    refused = await http.get("/v1/kv/a?at=0")
    assert refused.status == 410 and "Kvstore-At" not in refused.headers

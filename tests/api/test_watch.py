import asyncio
import json
import re

import pytest

from kvstore_api.http import watch


async def test_every_kind_of_change_follows_the_present_items(http, next_event):
    await http.put("/v1/kv/w/old", data=b"\xff")
    events = await http.get("/v1/watch?prefix=w/&initial=true")
    assert events.content_type == "text/event-stream"
    assert (await next_event(events))[0] == "ready"
    name, item, _ = await next_event(events)
    assert (name, item["key"], item["value_base64"]) == ("put", "w/old", "/w==")
    assert (await next_event(events))[0] == "synced"

    await http.put("/v1/kv/elsewhere")
    version = (await (await http.put("/v1/kv/w/a", data="line\n\nevent: put")).json())["version"]
    await http.post("/v1/batch", json={"ops": [{"op": "delete", "key": "w/a"}]})
    await http.delete("/v1/range?prefix=w/")
    await http.put("/v1/kv/w/brief?ttl=0.05")
    seen = [await next_event(events) for _ in range(5)]
    assert seen[0][1] == {"key": "w/a", "value": "line\n\nevent: put", "version": version}
    assert [(name, data["key"], data.get("expired")) for name, data, _ in seen[1:]] == [
        ("delete", "w/a", None),
        ("delete", "w/old", None),
        ("put", "w/brief", None),
        ("delete", "w/brief", True),
    ]


async def test_a_watch_resumes_from_an_id_and_the_header_outranks_the_url(http, next_event):
    events = await http.get("/v1/watch")
    _, _, at_first = await next_event(events)
    await http.put("/v1/kv/a")
    _, _, after_a = await next_event(events)
    await http.put("/v1/kv/b")
    for headers, key in (({}, "a"), ({"Last-Event-ID": after_a}, "b")):
        resumed = await http.get(f"/v1/watch?initial=true&cursor={at_first}", headers=headers)
        assert (await next_event(resumed))[0] == "ready"
        assert (await next_event(resumed))[1]["key"] == key


async def test_an_id_from_another_cluster_is_lost_history(ring, http, connect, next_event, refusal):
    _, _, last_id = await next_event(await http.get("/v1/watch?prefix=a"))
    restored = await connect(await ring.add(join=()))
    assert await refusal(restored.get(f"/v1/watch?prefix=a&cursor={last_id}")) == (410, "history_lost")
    assert await refusal(http.get(f"/v1/watch?prefix=b&cursor={last_id}")) == (400, "bad_request")


async def test_bad_watches_are_refused(http, refusal):
    for query in ("cursor=!", "cursor=abcd", "initial=1", "start=b&end=a", "limit=1"):
        assert await refusal(http.get(f"/v1/watch?{query}")) == (400, "bad_request"), query


@pytest.mark.usefixtures("with_and_without_tls")
async def test_watches_are_limited_and_a_closed_one_makes_room(ring, connect, refusal, until):
    server = await ring.add(max_watches=1)
    http = await connect(server)
    first = await http.get("/v1/watch")
    assert await refusal(http.get("/v1/watch")) == (429, "overloaded")
    first.close()
    await until(lambda: not server._service.watch_slots.used)
    assert (await http.get("/v1/watch?prefix=a&start=b")).status == 200


async def test_one_token_cannot_take_the_watches_that_others_need(ring, connect, until, tmp_path):
    names = "abcdef"
    tokens = tmp_path / "tokens.toml"
    tokens.write_text("".join(f'[[token]]\nname = "{n}"\nsecret = "{n}"\nrole = "read"\n' for n in names))
    server = await ring.add(max_watches=10, tokens_file=tokens)
    http = await connect(server)

    async def take_all(name):
        taken, headers = [], {"Authorization": f"Bearer {name}"}
        while (response := await http.get("/v1/watch", headers=headers)).status == 200:
            taken.append(response)
        assert response.status == 429
        return taken

    held = {name: await take_all(name) for name in names}
    assert [len(each) for each in held.values()] == [10, 4, 2, 1, 1, 0]

    for name in names[1:]:
        for response in held[name]:
            response.close()
    await until(lambda: server._service.watch_slots.used == 10)
    assert (len(await take_all("a")), len(await take_all("f"))) == (0, 4)


@pytest.mark.usefixtures("with_and_without_tls")
async def test_a_slow_reader_is_cut_off_and_resumes_without_a_gap(
    server, http, send_raw, until, next_event, monkeypatch
):
    monkeypatch.setattr(watch, "SLOW_READER_S", 0.05)
    reader = await send_raw(server, b"GET /v1/watch HTTP/1.0\r\n\r\n")
    await reader.head()
    keys = []
    async with asyncio.timeout(60):
        while server._service.watch_slots.used:
            keys.append(f"k{len(keys)}")
            await http.put(f"/v1/kv/{keys[-1]}", data=b"v" * 50_000)
    await http.put("/v1/kv/last")

    received, _, error = (await reader.reader.read()).decode().rpartition("event: error\ndata: ")
    assert json.loads(error)["error"]["code"] == "overloaded"
    seen = re.findall('"key":"(.*?)"', received)
    resumed = await http.get("/v1/watch", headers={"Last-Event-ID": re.findall("id: (.*)", received)[-1]})
    await next_event(resumed)
    while seen[-1] != "last":
        seen.append((await next_event(resumed))[1]["key"])
    assert seen == [*keys, "last"]


async def test_a_node_that_stops_tells_its_watchers(ring, server, http, next_event):
    events = await http.get("/v1/watch")
    await next_event(events)
    await ring.remove(server, gracefully=True)
    name, data, _ = await next_event(events)
    assert (name, data["error"]["code"]) == ("error", "unavailable")
    assert await next_event(events) is None

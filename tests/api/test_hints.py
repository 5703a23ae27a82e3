"""Routes in answers, and a mirror over HTTP."""

from base64 import b64encode

import pytest


def asking(role, key=b""):
    return {"Kvstore-Route": f"{role} {b64encode(key).decode()}"}


async def test_a_node_names_the_route_only_if_it_is_not_the_one_asked_for(ring, connect):
    await ring.start(3)
    answers = []
    for server in ring.servers:
        http = await connect(server)
        by_role = [
            await http.get("/v1/kv/k", headers=asking(role, b"k")) for role in ("any", "leader", "replica")
        ]
        answers.append([each.headers.get("Kvstore-Route") for each in by_role])
        assert "Kvstore-Route" not in (await http.get("/v1/kv/k")).headers
    located = await (await http.get("/v1/locate/k")).json()
    for server, (always, unless_leader, unless_replica) in zip(ring.servers, answers, strict=True):
        start, end, *nodes = always.split()
        addresses = [node.partition("@")[2] for node in nodes]
        assert (start, end, addresses[0], set(addresses)) == (
            "-",
            "-",
            located["leader"],
            set(located["replicas"]),
        )
        assert (unless_leader, unless_replica) == (
            None if server.address == located["leader"] else always,
            None,
        )


@pytest.mark.parametrize("text", ["any !", "any a", "any é", "any " + "A" * 60_000, " ", "x y z"])
async def test_a_malformed_wish_for_a_route_fails_no_request(http, text):
    assert (await http.put("/v1/kv/k", headers={"Kvstore-Route": text})).status == 201


async def test_a_route_shows_no_key_beyond_the_tokens_prefixes(ring, connect, tmp_path):
    (tmp_path / "tokens.toml").write_text(
        '[[token]]\nname = "a"\nsecret = "s"\nrole = "read"\nprefixes = ["b/", "a/"]'
    )
    http = await connect(await ring.add(tokens_file=tmp_path / "tokens.toml"))

    async def bounds(key, token="s"):
        answer = await http.get(
            "/v1/kv/a/1", headers=asking("any", key) | {"Authorization": f"Bearer {token}"}
        )
        return answer.headers.get("Kvstore-Route", "").encode().split()[:2]

    assert await bounds(b"") == await bounds(b"a/1") == [b64encode(b"a/"), b64encode(b"a0")]
    assert await bounds(b"c") == await bounds(b"a/1", "wrong") == []


async def test_a_gateway_with_a_mirror_shows_in_the_cluster_and_outlives_it(
    ring, server, http, connect, next_event
):
    await http.put("/v1/kv/config/a", data="1")
    mirror = await connect(await ring.add(weight=0, mirror=(b"config/",), zone="far"))
    await ring.settled()
    node = (await (await http.get("/v1/cluster")).json())["nodes"][-1]
    assert (node["zone"], node["position"], node["keys"]) == ("far", None, 0)
    assert node["mirrors"] == [{"prefix": "config/", "whole": True}]
    answer = await mirror.put("/v1/kv/config/b", data="2", headers=asking("any", b"config/b"))
    assert "Kvstore-Route" not in answer.headers
    assert await (await mirror.get("/v1/kv/config/b")).text() == "2"
    await ring.remove(server)
    assert (await (await mirror.get("/v1/count?prefix=config/&consistency=stale")).json())["count"] == 2
    events = await mirror.get("/v1/watch?prefix=config/&initial=true")
    assert [(await next_event(events))[0] for _ in range(4)] == ["ready", "put", "put", "synced"]

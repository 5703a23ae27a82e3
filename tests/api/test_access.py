import asyncio
import ssl

import aiohttp
import pytest
import trustme

from kvstore import AsyncClient
from kvstore.keys import Span
from kvstore.transactions.snapshots import Snapshot
from kvstore_api.http import handles
from kvstore_api.http.router import ROUTES
from kvstore_api.textfile import ConfigError

OPEN = {"/", "/static/", "/healthz", "/readyz", "/openapi.json"}
SNAPSHOT = handles.encode(Snapshot(b"secret", Span.of_prefix(b"theirs/")))
TAG = handles.encode(handles.Tag(Span.of_prefix(b"theirs/"), bytes(16), 0))
HOLDER = handles.encode(handles.Holder(b"theirs/lock", 1, 1, 1))
#: For every other route: a request about the key or prefix "theirs/", and the least role that it needs.
GUARDED = [
    ("GET", "/v1/kv/theirs/a", None, "read"),
    ("PUT", "/v1/kv/theirs/a", None, "write"),
    ("DELETE", "/v1/kv/theirs/a", None, "write"),
    ("GET", "/v1/range?prefix=theirs/", None, "read"),
    ("DELETE", "/v1/range?prefix=theirs/", None, "write"),
    ("GET", "/v1/count?prefix=theirs/", None, "read"),
    ("POST", "/v1/batch", {"ops": [{"op": "get", "key": "theirs/a"}]}, "read"),
    ("POST", "/v1/batch", {"ops": [{"op": "put", "key": "theirs/a", "value": ""}]}, "write"),
    ("POST", "/v1/batch", {"ops": [{"op": "delete", "key": "theirs/a"}]}, "write"),
    ("POST", "/v1/batch", {"ops": [{"op": "range", "prefix": "theirs/"}]}, "read"),
    ("POST", "/v1/batch", {"ops": [{"op": "range", "snapshot": SNAPSHOT}]}, "read"),
    ("POST", "/v1/txn", {"ops": [{"op": "check", "key": "theirs/a", "if_version": 0}]}, "read"),
    ("POST", "/v1/txn", {"ops": [{"op": "check", "range": TAG}]}, "read"),
    ("POST", "/v1/txn", {"ops": [{"op": "add", "key": "theirs/n", "amount": 1}]}, "write"),
    ("POST", "/v1/txn", {"ops": [{"op": "touch", "key": "theirs/a", "ttl": 100}]}, "write"),
    ("POST", "/v1/snapshots?prefix=theirs/", None, "read"),
    ("PUT", f"/v1/snapshots/{SNAPSHOT}", None, "read"),
    ("DELETE", f"/v1/snapshots/{SNAPSHOT}", None, "read"),
    ("GET", f"/v1/range?snapshot={SNAPSHOT}", None, "read"),
    ("GET", f"/v1/count?snapshot={SNAPSHOT}", None, "read"),
    ("GET", f"/v1/kv/theirs/a?snapshot={SNAPSHOT}", None, "read"),
    ("GET", "/v1/watch?prefix=theirs/", None, "read"),
    ("GET", "/v1/kv/theirs/a?at=now", None, "read"),
    ("GET", "/v1/range?prefix=theirs/&at=now", None, "read"),
    ("GET", "/v1/count?at=now", None, "read"),
    ("POST", "/v1/batch?at=now", {"ops": [{"op": "get", "key": "theirs/a"}]}, "read"),
    ("GET", "/v1/history/theirs/a", None, "read"),
    ("GET", "/v1/changes?after=now", None, "read"),
    ("GET", "/v1/changes?after=now&start=ours/", None, "read"),
    ("GET", "/v1/settings", None, "read"),
    ("PATCH", "/v1/settings", {}, "admin"),
    ("GET", "/v1/locate/theirs/a", None, "read"),
    ("GET", "/v1/status", None, "read"),
    ("GET", "/v1/cluster", None, "read"),
    ("POST", "/v1/init", None, "admin"),
    ("POST", "/v1/decommission", {"node": "nobody"}, "admin"),
    ("POST", "/v1/verify", {"job": "walk"}, "admin"),
    ("GET", "/v1/cluster?activity=true", None, "read"),
    ("GET", "/v1/token", None, "read"),
    ("GET", "/v1/snapshots", None, "read"),
    ("POST", "/v1/snapshots?at=now", None, "read"),
    ("GET", "/v1/usage", None, "read"),
    ("POST", "/v1/locks/theirs/lock", None, "write"),
    ("PUT", f"/v1/locks/theirs/lock?holder={HOLDER}", None, "write"),
    ("DELETE", f"/v1/locks/theirs/lock?holder={HOLDER}", None, "write"),
    ("GET", "/v1/tokens", None, "admin"),
    ("POST", "/v1/tokens", {"name": "new", "grants": [{"prefix": "", "role": "read"}]}, "admin"),
    ("DELETE", "/v1/tokens/new", None, "admin"),
    ("GET", "/metrics", None, "read"),
]
ROLES = ["read", "write", "admin"]


def token(name, role, prefixes=None):
    text = f'[[token]]\nname = "{name}"\nsecret = "{name}-secret"\nrole = "{role}"\n'
    return text + (f"prefixes = {prefixes}\n" if prefixes else "")


def bearer(name):
    return {"Authorization": f"Bearer {name}-secret"}


@pytest.fixture
def files(tmp_path):
    (tmp_path / "secret").write_text("the secret of this cluster")
    tokens = [token(role, role) for role in ROLES] + [token("confined", "admin", ["ours/"])]
    (tmp_path / "tokens").write_text("".join(tokens))
    return {"secret_file": tmp_path / "secret", "tokens_file": tmp_path / "tokens"}


@pytest.fixture
async def server(ring, files):
    return await ring.add(**files)


def test_the_walk_leaves_out_no_route():
    for path, methods in ROUTES.items():
        for method, route in methods.items():
            walked = any(m == method and target.startswith(path) for m, target, _, _ in GUARDED)
            assert route.role is None if path in OPEN else route.role and walked, (method, path)


async def test_every_route_refuses_all_who_may_not_use_it(http):
    await http.put("/v1/kv/theirs/a", data="private", headers=bearer("write"))
    for method, target, body, role in GUARDED:
        denied = [({}, 401), (bearer("wrong"), 401)]
        denied += [(bearer(lower), 403) for lower in ROLES[: ROLES.index(role)]]
        denied += (
            [(bearer("confined"), 403)] if target not in ("/metrics", "/v1/token", "/v1/snapshots") else []
        )
        for headers, status in denied:
            response = await http.request(method, target, json=body, headers=headers)
            assert response.status == status, (method, target, headers)
            assert status == 403 or "Bearer" in response.headers["WWW-Authenticate"]
    assert (await http.head("/v1/kv/theirs/a")).status == 401
    assert await (await http.get("/v1/kv/theirs/a", headers=bearer("read"))).text() == "private"
    assert "theirs" not in await (await http.get("/metrics", headers=bearer("confined"))).text()

    for method, target, body, role in GUARDED:
        response = await http.request(method, target, json=body, headers=bearer(role))
        assert response.status in (200, 201, 404, 410, 412), (method, target)
    for path in OPEN:
        assert (await http.get(path.replace("/static/", "/static/main.js"))).status == 200


async def test_a_token_learns_its_own_rights(http):
    answers = [
        await (await http.get("/v1/token", headers=bearer(name))).json() for name in ("read", "confined")
    ]
    assert answers == [
        {"name": "read", "role": "read", "prefixes": None, "grants": [{"prefix": "", "role": "read"}]},
        {
            "name": "confined",
            "role": "admin",
            "prefixes": ["ours/"],
            "grants": [{"prefix": "ours/", "role": "admin"}],
        },
    ]


async def test_the_past_names_the_token_of_each_change_and_a_confined_one_reads_its_own(server, http):
    ours, theirs = bearer("confined"), bearer("write")
    await http.put("/v1/kv/ours/a", data="1", headers=ours)
    ops = [{"op": "put", "key": key, "value": "2"} for key in ("ours/a", "theirs/a")]
    await http.post("/v1/txn", json={"ops": ops}, headers=theirs)
    await http.delete("/v1/range?prefix=ours/", headers=bearer("admin"))
    async with AsyncClient(f"http://{server.address}", "confined-secret") as db:
        history = [change async for change in db.history("ours/a")]
        assert [change.by for change in history] == ["admin", "write", "confined"]
        commit = await anext(db.changes(prefix="ours/", after=history[-1].version))
        assert [change.key for change in commit.changes] == [b"ours/a"]
        assert (await db.at()).version >= history[0].version


async def test_a_confined_token_gets_a_refusal_and_never_a_filtered_answer(http):
    ours = bearer("confined")
    ops = [{"op": "put", "key": key, "value": ""} for key in ("ours/a", "theirs/a")]
    assert (await http.post("/v1/batch", json={"ops": ops}, headers=ours)).status == 403
    assert (await http.get("/v1/kv/ours/a", headers=ours)).status == 404
    for query in ("", "prefix=our", "start=ours/", "end=ours0", "prefix=our&delimiter=/"):
        assert (await http.get(f"/v1/range?{query}", headers=ours)).status == 403
    assert (await http.delete("/v1/range?all=true", headers=ours)).status == 403
    assert (await http.get("/v1/range?start=ours/&end=ours0", headers=ours)).status == 200


async def test_another_token_s_cursor_or_idempotency_key_reveals_nothing(http, next_event):
    ours, theirs = bearer("confined"), bearer("write")
    _, _, event_id = await next_event(await http.get("/v1/watch", headers=theirs))
    for key in ("theirs/a", "theirs/b", "ours/a"):
        await http.put(f"/v1/kv/{key}", headers=theirs | {"Idempotency-Key": "k"})
    cursor = (await (await http.get("/v1/range?limit=2", headers=theirs)).json())["cursor"]
    assert (await http.get(f"/v1/range?cursor={cursor}", headers=ours)).status == 403
    assert (await http.get(f"/v1/range?prefix=ours/&cursor={cursor}", headers=ours)).status == 400

    events = await http.get(f"/v1/watch?prefix=ours/&cursor={event_id}", headers=ours)
    assert [(await next_event(events))[1].get("key") for _ in "12"] == [None, "ours/a"]
    assert (await http.put("/v1/kv/ours/a", headers=ours | {"Idempotency-Key": "k"})).status == 200


async def test_a_snapshot_of_everything_is_no_more_to_a_confined_token_than_its_prefixes(http):
    ours = bearer("confined")
    name = (await (await http.post("/v1/snapshots", headers=bearer("read"))).json())["snapshot"]
    narrowed = handles.encode(
        Snapshot(handles.decode(name.encode(), Snapshot, "").secret, Span.of_prefix(b"ours/"))
    )
    assert [
        (await http.delete(f"/v1/snapshots/{each}", headers=ours)).status for each in (name, narrowed)
    ] == [403, 200]
    assert (await http.get(f"/v1/range?snapshot={name}", headers=ours)).status == 403
    assert (await http.get(f"/v1/range?snapshot={name}&prefix=ours/", headers=ours)).status == 200


async def test_a_reload_revokes_tokens_and_their_watches(server, http, files, next_event):
    kept, revoked = [await http.get("/v1/watch", headers=bearer(name)) for name in ("write", "read")]
    files["tokens_file"].write_text("[[token]")
    with pytest.raises(ConfigError):
        server.reload()
    assert (await http.get("/v1/count", headers=bearer("read"))).status == 200

    files["tokens_file"].write_text(token("write", "write") + token("new", "read"))
    server.reload()
    assert [(await http.get("/v1/count", headers=bearer(n))).status for n in ("read", "new")] == [401, 200]
    await http.put("/v1/kv/a", headers=bearer("write"))
    assert [(await next_event(kept))[0] for _ in "12"] == ["ready", "put"]
    assert [(await next_event(revoked))[0] for _ in "12"] == ["ready", "error"]


async def test_a_token_revoked_during_an_upload_writes_nothing(server, http, files, send_raw):
    head = b"PUT /v1/kv/a HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer write-secret\r\n"
    upload = await send_raw(server, head + b"Expect: 100-continue\r\nContent-Length: 1\r\n\r\n")
    assert (await upload.head())[0] == 100
    files["tokens_file"].write_text(token("read", "read"))
    server.reload()
    upload.writer.write(b"1")
    assert await upload.error() == (401, "unauthenticated")
    assert (await http.get("/v1/kv/a", headers=bearer("read"))).status == 404


async def test_a_page_of_another_origin_gets_nowhere(ring, connect):
    server = await ring.add(allow_hosts=("db.example",))
    http = await connect(server)
    for headers in (
        {"Origin": "http://evil.example"},
        {"Origin": "null"},
        {"Referer": "http://evil.example/127.0.0.1"},
        {"Origin": "http://127.0.0.1:1"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
        {"Host": "evil.example", "Origin": "http://evil.example", "Sec-Fetch-Site": "same-origin"},
        {"Host": "localhost.evil.example"},
    ):
        for method, target, body, _ in GUARDED:
            assert (await http.request(method, target, json=body, headers=headers)).status == 403, headers
    for headers in (
        {"Origin": server.url},
        {"Host": "localhost:1"},
        {"Host": "[::1]"},
        {"Host": "DB.example"},
    ):
        assert await (await http.get("/v1/count", headers=headers)).json() == {"count": 0, "bytes": 0}
    with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
        await http.ws_connect("/v1/peer", origin=server.url)


async def test_listening_beyond_loopback_needs_a_secret_and_tokens(ring, files, tmp_path):
    for given in ({}, *({name: path} for name, path in files.items())):
        with pytest.raises(ConfigError, match="--insecure"):
            await ring.add(listen="0.0.0.0:0", data_dir=tmp_path / "never", **given)
    assert not (tmp_path / "never").exists()


@pytest.fixture
def certify(tmp_path):
    def certify(name, authority, host="127.0.0.1", trusting=None):
        paths = {part: tmp_path / f"{name}.{part}" for part in ("tls_cert", "tls_key", "tls_ca")}
        issued = authority.issue_cert(host)
        issued.cert_chain_pems[0].write_to_path(paths["tls_cert"])
        issued.private_key_pem.write_to_path(paths["tls_key"])
        (trusting or authority).cert_pem.write_to_path(paths["tls_ca"])
        return paths

    return certify


def trusting(authority):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    authority.configure_trust(context)
    return context


async def test_tls_covers_peers_and_clients_and_a_certificate_reloads(ring, connect, certify):
    old, new = trustme.CA(), trustme.CA()
    first, second = await ring.add(**certify("first", old)), await ring.add(**certify("second", old))
    http = await connect(second)
    assert (await http.put("/v1/kv/a", data="1", ssl=trusting(old))).status == 201
    with pytest.raises(aiohttp.ClientError):
        await http.session.get(f"http://{second.address}/healthz")

    certify("first", new, trusting=old)
    first.reload()
    http = await connect(first)
    assert await (await http.get("/v1/kv/a", ssl=trusting(new))).text() == "1"
    with pytest.raises(aiohttp.ClientConnectorCertificateError):
        await http.get("/healthz", ssl=trusting(old))


@pytest.mark.parametrize("flaw", ["authority", "name"])
async def test_a_peer_with_a_bad_certificate_is_not_joined(ring, certify, caplog, until, flaw):
    ours = trustme.CA()
    flawed = (trustme.CA(), "127.0.0.1") if flaw == "authority" else (ours, "other.example")
    await ring.add(**certify("flawed", *flawed, trusting=ours))
    joiner = await ring.add(wait=False, **certify("joiner", ours))
    await until(lambda: "certificate is not trusted" in caplog.text)
    assert not joiner.node.ready


async def test_a_node_with_the_wrong_secret_is_not_let_in(ring, server, http, tmp_path, caplog, until):
    (tmp_path / "other").write_text("the secret of another cluster")
    strangers = await asyncio.gather(
        ring.add(wait=False, secret_file=tmp_path / "other"), ring.add(wait=False)
    )
    await until(lambda: caplog.text.count(f"no link to {server.address}: the secrets differ") == 2)
    assert not any(stranger.node.ready or stranger.node.peers.cluster_id for stranger in strangers)
    assert len((await (await http.get("/v1/cluster", headers=bearer("read"))).json())["nodes"]) == 1

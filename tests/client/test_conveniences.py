"""Values as text, batches, times, warnings, wrong arguments, and the ways to reach a node."""

import asyncio
import socket
import ssl
import threading
import warnings
from contextlib import suppress
from datetime import timedelta

import pytest
import trustme

from kvstore import AsyncClient, BadRequest, Client, ConditionFailed, Error, Item, StorageFull, Unavailable
from tests.client.proxy import fail_keys, forward


def test_a_value_as_text_or_json():
    item = Item(b"a", '{"é": 123456789012345678901234567890}'.encode(), 1)
    assert item.text.startswith('{"é"') and item.json() == {"é": 123456789012345678901234567890}
    for read in (lambda item: item.text, Item.json):
        with pytest.raises(ValueError):
            read(Item(b"a", b"\xff", 1))


def test_a_failed_condition_has_the_current_version(db, p):
    version = db.put(p, "text")
    for call, wanted in [
        (lambda: db.put(p, "2", if_version=0), version),
        (lambda: db.delete(p, if_version=1), version),
        (lambda: db.touch(p, 5, if_version=1), version),
        (lambda: db.put(p + b"absent", "2", if_version=1), 0),
        (lambda: db.add(p), None),
    ]:
        with pytest.raises(ConditionFailed) as failure:
            call()
        assert failure.value.version == wanted


def test_a_watch_on_one_key_and_timedeltas(db, p):
    with db.watch(key=p + b"a", duration=timedelta(minutes=1)) as events:
        db.put(p + b"a/other", "1")
        db.put(p + b"a", "2", ttl=timedelta(milliseconds=200))
        assert [(event.key, event.expired) for event in (next(events), next(events))] == [
            (p + b"a", False),
            (p + b"a", True),
        ]
    with db.lock(p, ttl=timedelta(seconds=5), timeout=timedelta(0)) as lock:
        assert lock.held
    with pytest.raises(BadRequest, match="not both"):
        db.watch(key="a", prefix="a")


def test_a_batch_gives_each_operation_its_result(db, p):
    db.put_many({p + name: "5" for name in (b"get", b"delete", b"add", b"touch", b"taken")})
    *results, refused, version = db.batch(
        [
            {"op": "get", "key": p + b"get"},
            {"op": "get", "key": p + b"absent"},
            {"op": "delete", "key": p + b"delete"},
            {"op": "add", "key": p + b"add", "amount": 2},
            {"op": "touch", "key": p + b"touch", "ttl": timedelta(hours=1)},
            {"op": "put", "key": p + b"taken", "value": "6", "if_version": 0},
            {"op": "put", "key": p + b"\xff", "value": b"\xfe"},
        ]
    )
    assert results == [db.get(p + b"get"), None, True, 7, db.get(p + b"touch").version]
    assert isinstance(refused, ConditionFailed) and refused.version == db.get(p + b"taken").version
    assert db.get(p + b"\xff") == Item(p + b"\xff", b"\xfe", version) and db.batch([]) == []


def test_a_batch_that_fails_in_part_says_which_part(make_client, proxy, p):
    proxy.script.append(fail_keys([p + b"b"], 507, "storage_full"))
    puts = [{"op": "put", "key": p + name, "value": "1"} for name in (b"a", b"b")]
    stored, refused = make_client(proxy.url, discover=False).batch(puts)
    assert isinstance(stored, int) and isinstance(refused, StorageFull)


def test_status(db):
    assert db.status()["health"] == "ok"


def test_a_lone_positional_bound_keeps_its_meaning_and_warns(make_client, make_cluster):
    db = make_client(make_cluster().start(1).urls)
    db.put_many({"a": "", "user/1": "", "z": ""})
    for call, wanted in [
        (lambda: [item.key for item in db.range("user/")], [b"user/1", b"z"]),
        (lambda: db.watch("user/").close(), None),
        (lambda: db.count("user/"), 2),
        (lambda: db.delete_range("user/"), 2),
    ]:
        with pytest.warns(UserWarning, match="prefix='user/'.*start='user/'"):
            assert call() == wanted
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert [db.count(start="a"), db.count("a", None), db.count("a", prefix="a"), db.count()] == [1] * 4


async def test_the_warning_points_at_the_caller(shared_cluster):
    with Client(shared_cluster.urls) as blocking, pytest.warns(UserWarning) as caught:
        blocking.range("a")
        async with AsyncClient(shared_cluster.urls) as db:
            await db.count(b"\xff")
    assert [each.filename for each in caught if each.category is UserWarning] == [__file__] * 2


def test_wrong_arguments_are_named(db, make_client):
    get, put = {"op": "get", "key": "a"}, {"op": "put", "key": "a", "value": "1"}
    for kind, words, call in [
        (TypeError, "endpoints must be", lambda: make_client(None)),
        (TypeError, "endpoints must be", lambda: make_client([("localhost", 7400)])),
        (TypeError, "token must be a str", lambda: make_client(token=b"secret")),
        (TypeError, "goes in ssl_context", lambda: make_client(ca_file=ssl.create_default_context())),
        (TypeError, "ssl.SSLContext", lambda: make_client(ssl_context=False)),
        (BadRequest, "proxy must be", lambda: make_client(proxy="socks5://localhost:1")),
        (TypeError, "change must be a function", lambda: db.update("a", "value")),
        (TypeError, "must be a function", lambda: db.transact([put])),
        (TypeError, "pairs or items, not", lambda: db.put_many([("a", "b", "c")])),
        (TypeError, "pairs or items, not", lambda: db.put_many([{"key": "a", "value": "b"}])),
        (TypeError, "cursor must be", lambda: db.watch(cursor=5)),
        (TypeError, "not one", lambda: db.batch(get)),
        (TypeError, "must be a mapping", lambda: db.batch([("get", "a")])),
        (BadRequest, "needs an op", lambda: db.batch([{"op": "set", "key": "a"}])),
        (BadRequest, "operation 1, a put, needs a value", lambda: db.batch([get, {"op": "put", "key": "b"}])),
        (BadRequest, "takes no 'ttl'", lambda: db.batch([get | {"ttl": 1}])),
        (BadRequest, "uses it again", lambda: db.batch([put, get])),
    ]:
        with pytest.raises(kind, match=words):
            call()


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_an_async_client_in_a_second_event_loop(shared_cluster, p):
    db = AsyncClient(shared_cluster.urls, discover=False)
    asyncio.run(db.put(p, "1"))
    with pytest.raises(Error, match="another event loop"):
        asyncio.run(db.get(p))
    asyncio.run(db.close())


async def test_an_async_transaction_needs_a_coroutine(shared_cluster):
    async with AsyncClient(shared_cluster.urls) as db:
        with pytest.raises(TypeError, match="async def"):
            await db.transact(lambda tx: None)


def test_an_endpoint_with_a_path(make_client, proxy, p):
    def strip(exchange):
        assert exchange.path.startswith("/my%20kv/v1/")
        exchange.path = exchange.path.removeprefix("/my%20kv")
        forward(exchange)

    proxy.otherwise = strip
    db = make_client(proxy.url + "/my%20kv/", discover=False)
    db.put(p, "1")
    assert [item.text for item in db.range(prefix=p)] == ["1"]


def test_a_proxy_is_used_on_request_only(make_client, shared_cluster, proxy, p, monkeypatch):
    url = shared_cluster.urls[0]
    monkeypatch.setenv("http_proxy", proxy.url)
    make_client(url, discover=False).put(p, "1")
    assert not proxy.seen
    assert make_client(url, discover=False, proxy=proxy.url.replace("//", "//ada:p%40ss@")).get(p).text == "1"
    assert proxy.seen[0].path.startswith(url + "/v1/kv/")
    assert proxy.seen[0].headers["Proxy-Authorization"] == "Basic YWRhOnBAc3M="


def tunnel(exchange):
    def pump(source, sink):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    exchange.close_connection = True
    with socket.create_connection(exchange.path.split(":")) as node:
        exchange.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
        threading.Thread(target=pump, args=(node, exchange.connection), daemon=True).start()
        pump(exchange.connection, node)


async def test_an_ssl_context_directly_and_through_a_tunnel(ring, make_client, proxy, tmp_path):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    authority.configure_trust(context)
    certificate = authority.issue_cert("127.0.0.1")
    files = {name: tmp_path / name for name in ("tls_cert", "tls_key", "tls_ca")}
    pems = certificate.cert_chain_pems[0], certificate.private_key_pem, authority.cert_pem
    for file, pem in zip(files.values(), pems, strict=True):
        pem.write_to_path(file)
        file.chmod(0o600)
    node, proxy.otherwise = await ring.add(**files), tunnel

    def use():
        make_client(node.address, ssl_context=context).put("a", "1")
        assert (
            make_client(node.url, ssl_context=context, proxy=proxy.url, discover=False).get("a").text == "1"
        )
        assert [(each.command, each.path) for each in proxy.seen] == [("CONNECT", node.address)]
        proxy.otherwise = lambda exchange: exchange.answer(407, b"")
        with pytest.raises(Unavailable, match="407"):  # Not in doubt, since no node has seen it.
            make_client(node.url, ssl_context=context, proxy=proxy.url, timeout=1).put("a", "2")

    await asyncio.to_thread(use)


@pytest.mark.parametrize("scheme", ["http", "https"])
@pytest.mark.parametrize(
    ("url", "meant"),
    [
        ("http://proxy.invalid", ("proxy.invalid", 80)),
        ("http://ada:pass@proxy.invalid:/", ("proxy.invalid", 80)),
        ("http://proxy.invalid:3128", ("proxy.invalid", 3128)),
    ],
)
def test_a_proxy_is_at_port_80_unless_it_names_another(make_client, monkeypatch, scheme, url, meant):
    class Dialed(Exception):
        pass

    def look_up(host, port, *_, **__):
        raise Dialed(host, port)

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    with pytest.raises(Dialed) as dialed:
        make_client(f"{scheme}://node.invalid:7400", proxy=url, discover=False).get("a")
    assert dialed.value.args == meant

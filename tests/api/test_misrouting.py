"""Requests that reach the wrong cluster, are changed on the way, or come in a form that is not taken."""

import pytest

from kvstore_api.http.openapi import document


async def test_every_answer_names_the_cluster(server, http, send_raw):
    cluster_id = server.node.peers.cluster_id
    targets = ["/healthz", "/v1/kv/absent", "/v1/range?format=ndjson", "/v1/watch", "/nowhere", "/v1/peer"]
    for target in targets:
        assert (await http.get(target)).headers["Kvstore-Cluster"] == cluster_id, target
    for garbage in (b"NOT HTTP\r\n\r\n", b"GET / HTTP/1.1\r\nA: ".ljust(100_000, b"a")):
        _, headers = await (await send_raw(server, garbage)).head()
        assert headers["Kvstore-Cluster"] == cluster_id


async def test_a_request_for_another_cluster_applies_nothing(server, http, refusal):
    await http.put("/v1/kv/a", data="1")
    batch = b'{"ops": [{"op": "delete", "key": "a"}]}'
    for method, target in [
        ("PUT", "/v1/kv/a"),
        ("DELETE", "/v1/range?all=true"),
        ("POST", "/v1/batch"),
        ("GET", "/v1/watch"),
        ("GET", "/healthz"),
    ]:
        request = http.request(method, target, data=batch, headers={"Kvstore-Cluster": "another"})
        assert await refusal(request) == (421, "wrong_cluster"), target
    meant = {"Kvstore-Cluster": server.node.peers.cluster_id}
    assert await (await http.get("/v1/kv/a", headers=meant)).text() == "1"


async def test_a_waiting_node_names_no_cluster_and_takes_no_work_for_one(ring, connect, make_cluster):
    http = await connect(await ring.add(wait=False, join=(make_cluster().free_address(),)))
    meant = {"Kvstore-Cluster": "some"}
    founding = await http.post("/v1/init", headers=meant)
    assert founding.status == 503 and "Kvstore-Cluster" not in founding.headers
    assert (await (await http.get("/v1/status", headers=meant)).json())["state"] == "waiting"


def test_the_document_has_the_cluster_header_on_every_operation():
    for operations in document()["paths"].values():
        for operation in operations.values():
            assert "Kvstore-Cluster" in [parameter["name"] for parameter in operation["parameters"]]
            assert "421" in operation["responses"]
            assert "Kvstore-Cluster" in operation["responses"][min(operation["responses"])]["headers"]


@pytest.mark.parametrize(
    ("sent", "arrived", "status"),
    [
        ("/v1/kv/tmp%2F%2E%2E%2Fadmin", "/v1/kv/admin", 400),
        ("/v1/kv/%2E%2E%2Frange?all=true", "/v1/range?all=true", 400),
        ("/v1/range?prefix=a&end=ab", "/v1/range?prefix=a", 400),
        ("/v1/range?prefix=a%2Bb", "/v1/range?prefix=a+b", 400),
        ("/v1/kv/a%2Fb%2E%ff", "/v1/kv/a/b.%FF", 200),
        ("/v1/range?start=x+&end=y", "/v1/range?end=%79&start=x%20", 200),
    ],
)
async def test_a_url_that_has_changed_its_meaning_is_refused(http, sent, arrived, status):
    await http.put("/v1/kv/admin")
    assert (await http.delete(arrived, headers={"Kvstore-Target": sent})).status == status
    assert (await http.get("/v1/kv/admin")).status == 200


async def test_a_part_of_a_value_does_not_replace_it(http, refusal):
    await http.put("/v1/kv/a", data="whole")
    part = http.put("/v1/kv/a", data="ol", headers={"Content-Range": "bytes 2-3/5"})
    assert await refusal(part) == (400, "bad_request")
    assert await (await http.get("/v1/kv/a")).text() == "whole"


async def test_chunked_is_the_only_transfer_encoding(server, http, send_raw):
    put = b"PUT /v1/kv/a HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: %b\r\n\r\n1\r\nx\r\n0\r\n\r\n"
    for coding in (b"gzip, chunked", b"gzip", b"identity", b"", b"gzip\r\nTransfer-Encoding: chunked"):
        assert await (await send_raw(server, put % coding)).error() == (400, "bad_request"), coding
    assert (await http.get("/v1/kv/a")).status == 404
    assert (await (await send_raw(server, put % b"Chunked")).head())[0] == 201

"""Learning the cluster, and what happens where it cannot be learnt."""

import json
import ssl

import pytest
import trustme

from kvstore import Forbidden, Unauthenticated, Unavailable
from kvstore.client.cluster_map import ClusterMap
from kvstore.client.steps import NotSent, Reply
from loadtests.harness.cluster import Cluster, wait_for
from tests.client.proxy import forward, stall


def learn(cluster_map, view, ids):
    """Refresh against a network in which the node at each URL has the id given."""
    plan = cluster_map.refresh("https://seed")
    with pytest.raises(StopIteration):
        send = next(plan)
        while True:
            assert bool(send.headers) == (send.node == "https://seed")
            if send.target == "/v1/cluster" or send.node in ids:
                document = view if send.target == "/v1/cluster" else {"id": ids[send.node]}
                send = plan.send(Reply(200, {}, json.dumps(document).encode()))
            else:
                send = plan.throw(NotSent())


def test_keys_go_to_their_leaders_but_only_at_addresses_that_prove_right():
    starts = [{"start": ""}, {"start": "g"}, {"start": "p"}, {"start_base64": "/w=="}]
    view = {
        "settled": True,
        "nodes": [{"id": name, "address": f"{name}:1", "state": "up"} for name in "abcd"],
        "slices": [start | {"leader": name} for start, name in zip(starts, "abcd", strict=True)],
    }
    cluster_map = ClusterMap(["https://seed"], {"Authorization": "Bearer secret"}, True)
    learn(cluster_map, view, {"https://a:1": "a", "https://b:1": "a stranger", "https://d:1": "d"})
    chosen = [cluster_map.choose(key) for key in (b"f\xff", b"g", b"p", b"\xff")]
    assert chosen == ["https://a:1", "https://seed", "https://seed", "https://d:1"]
    for failed, following in [("https://a:1", "https://seed"), ("https://seed", "https://d:1")]:
        cluster_map.failed(failed)
        assert cluster_map.choose(b"a") == following
    learn(cluster_map, view | {"nodes": view["nodes"][:1]}, {})
    assert cluster_map.nodes() == ["https://seed", "https://a:1"]


def test_one_address_is_enough(make_client, proxy, p):
    db = make_client(proxy.url)
    db.put(p, "1")
    wait_for(lambda: db._session.cluster_map.leader(p), "the leader to be learnt")
    db.put(p, "2")
    assert db.get(p).value == b"2"
    assert [each.command for each in proxy.seen if "/kv/" in each.path] == ["PUT"]


def test_a_cluster_view_that_hangs_holds_up_nothing(make_client, proxy, p):
    proxy.otherwise = lambda exchange: (stall if exchange.path == "/v1/cluster" else forward)(exchange)
    db = make_client(proxy.url)
    for n in range(10):
        db.put(p, str(n))
    wait_for(lambda: len(proxy.seen) == 11, "one request for the view")
    assert db.get(p).value == b"9"


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    cluster_map = tmp_path_factory.mktemp("secured")
    authority = trustme.CA()
    authority.cert_pem.write_to_path(cluster_map / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(cluster_map / "node.pem")
    (cluster_map / "tokens.toml").write_text(
        '[[token]]\nname = "root"\nsecret = "root-secret"\nrole = "admin"\n'
        '[[token]]\nname = "app"\nsecret = "app-secret"\nrole = "write"\nprefixes = ["app/"]\n'
    )
    files = {"tls-cert": "node.pem", "tls-key": "node.pem", "tls-ca": "ca.pem", "tokens-file": "tokens.toml"}
    flags = [f"--{flag}={cluster_map / name}" for flag, name in files.items()]
    tls = ssl.create_default_context(cafile=cluster_map / "ca.pem")
    with Cluster(cluster_map, *flags, token="root-secret", tls=tls) as cluster:
        yield cluster.start(1)


def test_tls_and_a_token_with_prefixes(make_client, secured):
    ca_file = secured.directory / "ca.pem"
    db = make_client(secured.nodes[0].address, "app-secret", ca_file=ca_file)
    with db.watch(prefix="app/") as events:
        assert db.put("app/a", "1") == next(events).version == db.get("app/a").version
    with pytest.raises(Forbidden):
        db.put_many({"app/b": "1", "other": "1"})
    with pytest.raises(Unauthenticated):
        make_client(secured.urls, "wrong", ca_file=ca_file).put("app/a", bytes(4 << 20))
    stranger = make_client(secured.urls, "app-secret")
    stranger._session.first_contact_s = 0
    with pytest.raises(Unavailable, match="certificate is not trusted"):
        stranger.put("app/a", "2")

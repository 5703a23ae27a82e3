"""Learning the cluster, and what happens where it cannot be learnt."""

import json
import random
import ssl

import pytest
import trustme

from kvstore import Forbidden, Unauthenticated, Unavailable
from kvstore.client.cluster_map import ClusterMap
from kvstore.client.sources import Sources
from kvstore.client.steps import NotSent, Reply
from loadtests.harness.cluster import Cluster, wait_for


def learn(cluster_map, headers, ids, key=None):
    """Take an answer's hints, in a network in which the node at each URL has the id given."""
    for node_id, url in cluster_map.learn("https://seed", Reply(200, headers, b""), key).items():
        plan = cluster_map.check(node_id, url)
        with pytest.raises(StopIteration):
            assert not next(plan).headers  # No token goes to an address that is not proven.
            if url in ids:
                plan.send(Reply(200, {}, json.dumps({"id": ids[url]}).encode()))
            plan.throw(NotSent())


def chosen(cluster_map, key, leader):
    return {cluster_map.choose(key, leader)[0].removeprefix("https://") for _ in range(100)}


@pytest.fixture
def clock():
    return [0.0]


@pytest.fixture
def cluster_map(clock):
    return ClusterMap(["https://seed"], True, Sources(lambda: clock[0], random.random, random.randbytes))


IDS = {f"https://{name}:1": name for name in "abcde"}


def test_writes_go_to_the_leader_and_reads_to_any_replica_but_only_at_addresses_that_prove_right(cluster_map):
    assert cluster_map.choose(b"k", True) == ("https://seed", "any aw==")
    learn(cluster_map, {"kvstore-route": "Zw== cA== a@a:1 b@b:1 c@c:1"}, IDS | {"https://b:1": "a stranger"})
    assert [chosen(cluster_map, key, True) for key in (b"f", b"g", b"p")] == [{"seed"}, {"a:1"}, {"seed"}]
    assert chosen(cluster_map, b"k", False) == {"a:1", "c:1"}
    learn(cluster_map, {"kvstore-route": "aw== - d@d:1 a@a:1"}, IDS)
    assert [chosen(cluster_map, key, True) for key in (b"g", b"k", b"\xff")] == [{"seed"}, {"d:1"}, {"d:1"}]


def test_a_node_that_failed_gets_no_reads_until_it_has_answered_a_check(cluster_map, clock):
    route = {"kvstore-route": "- - a@a:1 b@b:1"}
    learn(cluster_map, route, IDS)
    cluster_map.failed("https://b:1")
    clock[0] += 11
    assert cluster_map.choose(b"k", False) == ("https://a:1", "any aw==")
    learn(cluster_map, route, {})
    assert chosen(cluster_map, b"k", False) == {"a:1"}
    clock[0] += 11
    learn(cluster_map, route, IDS)
    assert chosen(cluster_map, b"k", False) == {"a:1", "b:1"}


def test_a_hot_key_is_shared_for_a_while(cluster_map, clock):
    learn(cluster_map, {"kvstore-route": "- - a@a:1 b@b:1 c@c:1"}, IDS)
    learn(cluster_map, {"kvstore-hot": "b@b:1 d@d:1 e@e:1"}, IDS, b"k")
    assert chosen(cluster_map, b"k", False) == {"a:1", "c:1", "d:1", "e:1"}
    assert chosen(cluster_map, b"k", True) == {"a:1"}
    clock[0] += 6
    assert chosen(cluster_map, b"k", False) == {"a:1", "b:1", "c:1"}


@pytest.mark.parametrize("text", ["", "-", "- -", "x y z", "- - @", "- - a@a/b?c d", "\xff - a@\n"])
def test_a_malformed_hint_does_no_harm(cluster_map, text):
    for node_id, url in cluster_map.learn(
        "https://seed", Reply(200, {"kvstore-route": text}, b""), b"k"
    ).items():
        assert list(cluster_map.check(node_id, url)) == []
    assert chosen(cluster_map, b"k", True) == {"seed"}


def test_one_address_and_one_request_are_enough(make_client, proxy, p):
    db = make_client(proxy.url)
    db.put(p, "1")
    wait_for(lambda: db._session.cluster_map.choose(p, True)[0] != proxy.url, "the leader to be learnt")
    db.put(p, "2")
    assert db.get(p).value == b"2"
    assert [each.command for each in proxy.seen] == ["PUT"]


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    folder = tmp_path_factory.mktemp("secured")
    authority = trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(folder / "node.pem")
    (folder / "tokens.toml").write_text(
        '[[token]]\nname = "root"\nsecret = "root-secret"\nrole = "admin"\n'
        '[[token]]\nname = "app"\nsecret = "app-secret"\nrole = "write"\nprefixes = ["app/"]\n'
    )
    files = {"tls-cert": "node.pem", "tls-key": "node.pem", "tls-ca": "ca.pem", "tokens-file": "tokens.toml"}
    flags = [f"--{flag}={folder / name}" for flag, name in files.items()]
    tls = ssl.create_default_context(cafile=folder / "ca.pem")
    with Cluster(folder, *flags, token="root-secret", tls=tls) as cluster:
        yield cluster.start(1)


def test_tls_and_a_token_with_prefixes(make_client, secured):
    ca_file = secured.directory / "ca.pem"
    db = make_client(secured.nodes[0].address, "app-secret", ca_file=ca_file)
    with db.watch(prefix="app/") as events:
        assert db.put("app/a", "1") == next(events).version == db.get("app/a").version
    assert db._session.cluster_map._routes.routes == [(b"app/", b"app0", (secured.nodes[0].id,))]
    with pytest.raises(Forbidden):
        db.put_many({"app/b": "1", "other": "1"})
    with pytest.raises(Unauthenticated):
        make_client(secured.urls, "wrong", ca_file=ca_file).put("app/a", bytes(4 << 20))
    stranger = make_client(secured.urls, "app-secret")
    stranger._session.first_contact_s = 0
    with pytest.raises(Unavailable, match="certificate is not trusted"):
        stranger.put("app/a", "2")

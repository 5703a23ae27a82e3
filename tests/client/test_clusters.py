"""A client keeps to its cluster when another turns up at an endpoint."""

from contextlib import closing

import pytest

from kvstore import HistoryLost, OutcomeUnknown, Unavailable
from kvstore.client import cluster_map
from loadtests.harness.cluster import Cluster, wait_for
from tests.client.proxy import Proxy, forward, hang_up, lose_answer, refuse


@pytest.fixture(scope="module")
def stranger(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("stranger")) as cluster:
        yield cluster.start(1).nodes[0]


@pytest.fixture
def second(shared_cluster):
    with closing(Proxy(shared_cluster.nodes[1].address)) as proxy:
        yield proxy


def test_a_client_moves_only_once_every_endpoint_shows_another_cluster(
    make_client, proxy, second, stranger, p
):
    db = make_client([proxy.url, second.url], discover=False)
    db.put(p, "old")
    proxy.target = stranger.address
    assert db.update(p, lambda old: old + b"er") == b"older"
    assert stranger.request("GET", f"/v1/kv/{p.decode()}").status == 404

    second.target = stranger.address
    assert db.get(p) is None
    db.put(p, "new")
    assert stranger.request("GET", f"/v1/kv/{p.decode()}").body == b"new"


def test_an_endpoint_that_is_down_shows_no_other_cluster(make_client, proxy, second, stranger, p):
    db = make_client([proxy.url, second.url], discover=False)
    db.put(p, "old")
    proxy.target, second.otherwise = stranger.address, hang_up
    db._session.timeout_s = 0.5
    with pytest.raises(Unavailable):
        db.get(p)


def test_nodes_that_were_learnt_outweigh_the_only_endpoint(make_client, proxy, stranger, p, monkeypatch):
    db = make_client(proxy.url)
    db.put(p, "old")
    wait_for(lambda: len(db._session.cluster_map.nodes()) == 4, "the nodes to be learnt")
    proxy.target = stranger.address
    monkeypatch.setattr(cluster_map, "AVOID_FAILED_S", 600)
    assert [db.count(prefix=p) for _ in range(3)] == [1, 1, 1]
    assert proxy.seen[-1].path.startswith("/v1/count")


@pytest.mark.parametrize("in_bulk", [False, True])
def test_a_write_in_doubt_is_not_settled_by_the_next_cluster(make_client, proxy, stranger, p, in_bulk):
    def apply_and_vanish(exchange):
        lose_answer(exchange)
        proxy.target = stranger.address

    db = make_client(proxy.url, discover=False)
    version = db.put(p, "1")
    proxy.script += [apply_and_vanish]
    with pytest.raises(OutcomeUnknown, match="no longer at the endpoints"):
        db.put_many({p: "2"}) if in_bulk else db.put(p, "2", if_version=version)
    assert db.get(p) is None


def test_another_cluster_is_noticed_even_if_a_proxy_drops_the_header(make_client, proxy, second, stranger, p):
    def drop_header(exchange):
        del exchange.headers["Kvstore-Cluster"]
        forward(exchange)

    db = make_client([proxy.url, second.url], discover=False)
    db.put(p, "old")
    proxy.target, proxy.otherwise = stranger.address, drop_header
    assert db.get(p).value == b"old"


def test_a_watch_that_meets_the_next_cluster_has_lost_its_history(make_client, proxy, stranger, p):
    db = make_client(proxy.url, discover=False)
    with db.watch(prefix=p) as watch:
        db.put(p, "1")
        cursor = next(watch).cursor
    proxy.target = stranger.address
    with pytest.raises(HistoryLost):
        db.watch(prefix=p, cursor=cursor)


def test_nodes_that_name_no_cluster_are_served_as_before(make_client, proxy, p):
    def as_released(exchange):
        exchange.answer(200, b"1", [("ETag", '"1"')])

    db = make_client(proxy.url, discover=False)
    proxy.script += [as_released, forward, refuse(503, "unavailable"), as_released]
    assert [item and item.value for item in (db.get(p), db.get(p), db.get(p))] == [b"1", None, b"1"]
    assert ["Kvstore-Cluster" in each.headers for each in proxy.seen] == [False, False, True, True]

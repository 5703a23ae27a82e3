"""One name for many nodes: what a node advertises, and how nodes with one certificate find each other."""

import asyncio
import socket

import pytest

from kvstore_api import addresses
from kvstore_api.textfile import ConfigError

OWN, SECOND, THIRD = "192.0.2.1", "192.0.2.2", "192.0.2.3"


@pytest.fixture
def names(monkeypatch):
    """What each name stands for. No name server is asked."""
    known, look_up = {}, socket.getaddrinfo

    def getaddrinfo(host, *more, **named):
        if not (ips := [host] if addresses.is_ip(host) else known.get(host)):
            raise socket.gaierror(socket.EAI_NONAME, "no such name")
        return [entry for ip in ips for entry in look_up(ip, *more, **named)]

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    return known


@pytest.fixture
def pod(monkeypatch):
    """This machine is store-0, and has the address OWN. No socket is made to find that out."""
    monkeypatch.setattr(socket, "gethostname", lambda: "store-0")
    monkeypatch.setattr(addresses, "_facing", lambda ip: OWN)
    monkeypatch.setattr(addresses, "_routed_ips", lambda: ["192.0.2.254"])


@pytest.mark.parametrize("ips", [[], [OWN], [SECOND], [SECOND, OWN, THIRD], [SECOND, THIRD]])
def test_a_shared_name_is_not_advertised_whatever_it_stands_for_at_the_start(names, pod, ips):
    names["store"] = ips
    assert addresses.advertised(None, "0.0.0.0:7", ("0.0.0.0", 7), ["store:7"]) == f"{OWN}:7"


def test_nor_is_it_when_the_node_listens_on_it_or_is_told_to(names, pod):
    names["store"] = [OWN, SECOND]
    assert addresses.advertised(None, "store:7", (OWN, 7), ["store:7"]) == f"{OWN}:7"
    with pytest.raises(ConfigError, match="store:7 stands for other hosts too"):
        addresses.advertised("store:7", "0.0.0.0:7", ("0.0.0.0", 7), [])


@pytest.mark.parametrize("join", [["a:7", "b:7"], ["store-0.store:7"]])
def test_a_name_of_the_nodes_own_is_advertised(names, pod, join):
    names.update({"a": [OWN, "2001:db8::1"], "b": [SECOND], "store-0.store": [OWN]})
    assert addresses.advertised(None, "0.0.0.0:7", ("0.0.0.0", 7), join) == join[0]
    assert addresses.advertised(join[0], "0.0.0.0:7", ("0.0.0.0", 7), []) == join[0]


async def test_init_waits_for_the_name_to_have_an_address(names, ring, connect):
    server = await ring.add(wait=False, join=("store:1",))
    http = await connect(server)
    refused = await http.post("/v1/init")
    assert refused.status == 503 and "store:1 has no address" in await refused.text()
    assert not server.node.membership.is_member
    names["store"] = ["127.0.0.1"]
    assert (await http.post("/v1/init")).status == 200


@pytest.mark.parametrize("listed", [1, 3])
async def test_one_certificate_serves_all_even_if_the_name_lacks_some(
    names, ring, authority, tmp_path, make_cluster, until, listed
):
    node, signer = tmp_path / "node.pem", tmp_path / "ca.pem"
    authority.issue_cert("store").private_key_and_cert_chain_pem.write_to_path(node)
    authority.cert_pem.write_to_path(signer)
    ips, port = ["127.0.0.2", "127.0.0.3", "127.0.0.4"], addresses.split(make_cluster().free_address())[1]
    names["store"] = ips[:listed]
    options = {"join": (f"store:{port}",), "tls_cert": node, "tls_key": node, "tls_ca": signer}
    servers = await asyncio.gather(*(ring.add(wait=False, listen=f"{ip}:{port}", **options) for ip in ips))
    await servers[0].node.membership.init()
    await until(lambda: all(server.node.ready for server in servers))
    view = await ring.settled()
    assert sorted(each["address"] for each in view["nodes"]) == [f"{ip}:{port}" for ip in ips]

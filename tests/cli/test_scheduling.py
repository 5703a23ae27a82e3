"""The commands for scripts and schedulers, which cannot look at the cluster first."""

import json
import socket
import subprocess
import sys

from kvstore_api import addresses


def test_init_if_needed_waits_for_its_node_and_may_be_repeated(kv, make_cluster):
    cluster = make_cluster()
    join = [cluster.free_address() for _ in range(2)]
    command = ["init", "--if-needed", "--timeout", "120", "--endpoint", f"http://{join[0]}"]
    with subprocess.Popen([sys.executable, "-m", "kvstore_api", *command], stdout=subprocess.PIPE) as early:
        # Its first request is dropped, so it has begun before the node.
        with socket.create_server(addresses.split(join[0])) as port:
            port.settimeout(60)
            port.accept()[0].close()
        nodes = [cluster.add(address=address, join=join, wait=False) for address in join]
        said = early.communicate()[0].decode()
    cluster_id = cluster.wait_settled()["cluster_id"]
    assert early.returncode == 0 and cluster_id in said
    for node in nodes:
        again = kv("init", "--if-needed", endpoint=node.url)
        assert again.stdout == f"Cluster {cluster_id} is there already.\n"
        assert "already belongs" in kv("init", endpoint=node.url, status=1).stderr


def test_status_waits_until_the_cluster_is_healthy_or_fails(kv, make_cluster):
    cluster = make_cluster("--replicas", "2")
    url = cluster.start(1).urls[0]
    late = kv("status", "--wait", "0.1", endpoint=url, status=1)
    assert "Under-replicated" in late.stdout and "not healthy and settled within 0.1 s" in late.stderr
    second = cluster.add(wait=False)
    view = json.loads(kv("status", "--wait", "2m", "--json", endpoint=second.url).stdout)
    assert (view["health"], view["settled"], len(view["nodes"])) == ("ok", True, 2)
    kv("status", "--wait", "0.1", "--timeout", "0.1", endpoint=cluster.free_address(), status=3)


def test_a_drain_can_be_cancelled_and_the_node_takes_data_again(kv, make_cluster):
    cluster = make_cluster("--replicas", "2")
    first, second = cluster.start(2).nodes

    def voters():
        return {len(each["voters"]) for each in cluster.wait_settled()["slices"]}

    kv("decommission", second.address, "--force", endpoint=first.url)
    assert voters() == {1}
    cancelled = kv("decommission", second.address, "--cancel", endpoint=first.url)
    assert cancelled.stdout == f"Node {second.id} at {second.address} stays.\n"
    kv("status", "--wait", "2m", endpoint=first.url)
    assert voters() == {2}
    kv("decommission", "no-such-node", "--cancel", endpoint=first.url, status=1)
    kv("decommission", second.address, "--cancel", "--force", endpoint=first.url, status=1)

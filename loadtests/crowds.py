"""Sends crowds of stalled and of eager clients to one node, with and without TLS, and measures its memory."""

import resource
import selectors
import socket
import ssl
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple

import click
import orjson

import kvstore
from kvstore_api.addresses import split
from kvstore_api.http.limits import MEMORY_BYTES, STALL_S
from loadtests.harness.cluster import Cluster, NodeProcess, wait_for
from loadtests.harness.meters import MB, MemoryMeter, cpu_seconds
from loadtests.harness.report import Report, reporting
from loadtests.harness.scratch import scratch_cluster
from loadtests.harness.security import use_tls

MEMORY_BOUND_MB = 400
LARGE = b"v" * (4 << 20)
SMALL_KEYS = 2000
LAST_SMALL_KEY = b"small/%04d" % (SMALL_KEYS - 1)


class Crowd(NamedTuple):
    clients: int
    request: bytes
    #: Each client reads until it has seen this. Without it, none reads at all.
    until: bytes = b""


def request(line: str, body: bytes = b"", missing: int = 0) -> bytes:
    head = f"{line} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body) + missing}\r\n\r\n"
    return head.encode() + body


BATCH = orjson.dumps({"ops": [{"op": "get", "key": f"large/{number}"} for number in range(3)]})
TRANSACTION = orjson.dumps({"ops": [{"op": "get", "key": "large/0"}, {"op": "get", "key": "large/1"}]})
CROWDS = {
    "get": Crowd(150, request("GET /v1/kv/large/0")),
    # These come before the node leads, and are then all served at the same moment.
    "early-get": Crowd(150, request("GET /v1/kv/large/0")),
    "page": Crowd(150, request("GET /v1/range?prefix=large/&limit=1")),
    "ndjson": Crowd(150, request("GET /v1/range?prefix=large/&format=ndjson")),
    "batch": Crowd(150, request("POST /v1/batch", BATCH)),
    "txn": Crowd(150, request("POST /v1/txn", TRANSACTION)),
    "upload": Crowd(150, request("PUT /v1/kv/upload", LARGE[1:], missing=1)),
    "large-watch": Crowd(150, request("GET /v1/watch?prefix=large/&initial=true")),
    "stalled-watch": Crowd(1500, request("GET /v1/watch?prefix=small/&initial=true")),
    "eager-watch": Crowd(1500, request("GET /v1/watch?prefix=small/&initial=true"), LAST_SMALL_KEY),
}


@contextmanager
def connected(node: NodeProcess, tls: ssl.SSLContext | None, count: int) -> Iterator[list[socket.socket]]:
    with ExitStack() as stack:
        clients = []
        for _ in range(count):
            client = socket.create_connection(split(node.address), timeout=30)
            client = tls.wrap_socket(client, server_hostname="127.0.0.1") if tls else client
            clients.append(stack.enter_context(client))
        yield clients


def read_all(clients: list[socket.socket], until: bytes, timeout_s: float = 900) -> Counter[str]:
    """How the clients' streams ended. The timeout is only a bound, which a slow machine must not reach."""
    ends: Counter[str] = Counter()
    tails = dict.fromkeys(clients, b"")
    deadline = time.monotonic() + timeout_s
    with selectors.DefaultSelector() as selector:
        for client in clients:
            client.setblocking(False)
            selector.register(client, selectors.EVENT_READ, client)
        while selector.get_map() and time.monotonic() < deadline:
            for ready, _ in selector.select(1):
                client = ready.data
                with suppress(ssl.SSLWantReadError):
                    data = client.recv(1 << 18)
                    seen = tails[client] + data
                    tails[client] = seen[-100:]
                    if until in seen or b'{"error"' in seen or not data:
                        ends["served" if until in seen else "turned away"] += 1
                        selector.unregister(client)
    return ends


def wait_idle(node: NodeProcess) -> None:
    """Until the node has done all that it can for clients who do not read."""

    def idle() -> bool:
        before = cpu_seconds([node.pid])
        time.sleep(0.5)
        return cpu_seconds([node.pid]) - before < 0.03

    wait_for(idle, "the node to fall idle", 120)


def send_crowd(report: Report, cluster: Cluster, name: str, wait_for_cut: bool) -> None:
    crowd, node = CROWDS[name], cluster.nodes[0]
    node.restart()  # So that each crowd's peak is its own.
    if name != "early-get":
        wait_for(lambda: node.request("GET", "/v1/kv/small/0000").status == 200, "the node to lead")
    with MemoryMeter([node.pid]) as memory, connected(node, cluster.tls, crowd.clients) as clients:
        for client in clients:
            with suppress(ConnectionError, ssl.SSLError):  # An upload may be refused half way.
                client.sendall(crowd.request)
        ends = read_all(clients, crowd.until) if crowd.until else None
        time.sleep(3 * (name == "early-get"))
        wait_idle(node)
        counted = node.metrics()["kvstore_client_queued_bytes"]
        figures = f"{crowd.clients} clients, {memory.peak_mb:.0f} MB at most, {counted / MB:.0f} MB counted"
        report.check(memory.peak_mb < MEMORY_BOUND_MB and counted <= MEMORY_BYTES, f"{name}: {figures}")
        report.check(node.request("PUT", "/v1/kv/other", b"1").status < 300, "  a small put is served")
        if ends is not None:
            report.check(
                ends["served"] == crowd.clients,
                f"  {ends['served']} got every item, and {ends['turned away']} were turned away",
            )
        elif wait_for_cut:
            began = time.monotonic()
            with suppress(TimeoutError):
                wait_for(lambda: node.metrics()["kvstore_requests_under_way"] == 1, "the cut", 2 * STALL_S)
            waited_s = time.monotonic() - began
            report.check(counted and waited_s < 2 * STALL_S, f"  all are cut off {waited_s:.0f} s later")


def fill(cluster: Cluster, secure: bool) -> None:
    authority_file = use_tls(cluster) if secure else None
    with kvstore.Client(cluster.start(1).urls, ca_file=authority_file) as db:
        db.put_many((f"large/{number}", LARGE) for number in range(3))
        db.put_many((f"small/{number:04}", "v" * 500) for number in range(SMALL_KEYS))


@click.command(help=__doc__)
@click.argument("crowds", nargs=-1, type=click.Choice(list(CROWDS)))
@click.option("--tls/--no-tls", default=None, help="Only with TLS, or only without.")
@click.option("--cut/--no-cut", default=True, help="Wait until the first crowd is cut off.")
def main(crowds: tuple[str, ...], tls: bool | None, cut: bool) -> None:
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with reporting() as report:
        for secure in (False, True) if tls is None else (tls,):
            report.heading(f"{'With' if secure else 'Without'} TLS, against a bound of {MEMORY_BOUND_MB} MB")
            with scratch_cluster(report) as cluster:
                fill(cluster, secure)
                for place, name in enumerate(crowds or CROWDS):
                    send_crowd(report, cluster, name, wait_for_cut=cut and place == 0)


if __name__ == "__main__":
    main()

"""One tenant's latency while another floods, fills its quota and opens all that it can.

Also what many tokens and quotas cost.
"""

import random
import re
import socket
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from statistics import median, quantiles

import click
import orjson

from kvstore import Client
from loadtests.harness.cluster import Cluster, NodeProcess
from loadtests.harness.report import Report, reporting
from loadtests.harness.scratch import scratch_cluster

_PUTS = """
local body = string.rep("x", %d)
request = function()
  return wrk.format("PUT", "/v1/kv/%s" .. math.random(0, 999) .. "/" .. math.random(%d), nil, body)
end
"""


def create(node: NodeProcess, name: str, prefix: str, **more: float) -> str:
    body = {"name": name, "grants": [{"prefix": prefix, "role": "write"}], **more}
    return node.request("POST", "/v1/tokens", orjson.dumps(body)).json()["secret"]


def set_quotas(node: NodeProcess, quotas: dict[str, int]) -> None:
    body = {"quotas": [{"prefix": prefix, "bytes": size} for prefix, size in quotas.items()]}
    node.request("PATCH", "/v1/settings", orjson.dumps(body)).json()["quotas"]


def wrk(cluster: Cluster, secret: str, seconds: int, script: str | None, path: str = "") -> subprocess.Popen:
    (file := cluster.directory / "requests.lua").write_text(script or "")
    command = ["wrk", "-t1", "-c64", f"-d{seconds}", "-s", str(file), "-H", f"Authorization: Bearer {secret}"]
    return subprocess.Popen([*command, cluster.urls[0] + path], stdout=subprocess.PIPE, text=True)


def quiet_tenant(node: NodeProcess, secret: str, seconds: float) -> tuple[float, list[int]]:
    """Its p99 in ms, and the statuses of its errors. It never repeats a request."""
    times, errors, ends_at = [], [], time.monotonic() + seconds
    headers = {"Authorization": f"Bearer {secret}"}
    requests = [("PUT", "/v1/kv/quiet/a"), ("GET", "/v1/kv/quiet/a"), ("GET", "/v1/range?prefix=quiet/")]
    while time.monotonic() < ends_at:
        for method, target in requests:
            began = time.perf_counter()
            status = node.request(method, target, b"1" if method == "PUT" else None, headers).status
            times.append(1000 * (time.perf_counter() - began))
            errors += [status] * (status > 201)
        time.sleep(0.01)
    for method, target in (
        ("POST", "/v1/snapshots?prefix=quiet/&ttl=1"),
        ("POST", "/v1/locks/quiet/l?ttl=0.1&wait=5"),
    ):
        errors += [status] * ((status := node.request(method, target, None, headers).status) > 201)
    return quantiles(times, n=100)[98], errors


def neighbours(report: Report, cluster: Cluster, seconds: int) -> None:
    node, quota = cluster.nodes[0], 2_000_000
    quiet, (host, port) = create(node, "quiet", "quiet/"), node.address.split(":")
    set_quotas(node, {"loud/": quota})
    loud = {
        "with a rate": create(node, "limited", "loud/", rate=1000),
        "with no rate": create(node, "loud", "loud/"),
    }
    usual_ms, _ = quiet_tenant(node, quiet, seconds)
    headers = {"Authorization": f"Bearer {loud['with no rate']}"}
    with ExitStack() as watches:
        snapshots = 0
        while node.request("POST", "/v1/snapshots?prefix=loud/&at=now&ttl=600", None, headers).status == 201:
            snapshots += 1
        for _ in range(2100):
            connection = watches.enter_context(socket.create_connection((host, int(port))))
            head = f"GET /v1/watch?prefix=loud/w HTTP/1.1\r\nHost: {host}\r\n"
            head += f"Authorization: {headers['Authorization']}"
            connection.sendall(f"{head}\r\n\r\n".encode())
            connection.recv(100)
        report.note(f"it has {snapshots} snapshots and {node.metrics()['kvstore_watches']:.0f} watches")
        for how, secret in loud.items():
            with wrk(cluster, secret, seconds + 1, _PUTS % (1000, "loud/", 10**6)) as flood:
                p99_ms, errors = quiet_tenant(node, quiet, seconds)
                flood.communicate()
            report.check(not errors, f"beside a flood {how}, the other tenant's errors: {errors}")
            report.note(f"its p99 is {p99_ms:.1f} ms, {p99_ms / usual_ms:.1f} times the usual {usual_ms:.1f}")
    size = node.get("/v1/count?prefix=loud/")["bytes"]
    report.check(quota * 0.99 < size < quota * 1.2, f"the flood has stored {size / quota:.1%} of its quota")


def cost(report: Report, plain: Cluster, shared: Cluster, seconds: int) -> None:
    began, node = time.monotonic(), shared.nodes[0]
    with ThreadPoolExecutor(16) as pool:
        secrets = list(pool.map(lambda n: create(node, f"t{n}", "t/"), range(10_000)))
    report.note(f"10,000 tokens took {time.monotonic() - began:.0f} s to create")
    set_quotas(node, {f"t/{n}/": 10**10 for n in range(1000)})
    for cluster in (plain, shared):
        with Client(cluster.urls, "root") as db:
            db.put("t/0/0", "x" * 100)
    for name, script in (("put", _PUTS % (100, "t/", 50)), ("get", None)):
        ratios = []
        for _ in range(5):
            rates = []
            for cluster, secret in ((plain, "root"), (shared, random.choice(secrets))):
                output = wrk(cluster, secret, seconds, script, "/v1/kv/t/0/0").communicate()[0]
                report.check(False, output) if "Non-2xx" in output else None
                rates.append(float(re.findall(r"Requests/sec:\s*(\S+)", output)[0]))
            ratios.append(rates[1] / rates[0])
        report.note(
            f"{name}: {median(ratios):.2f} of the rate without them ({min(ratios):.2f} to {max(ratios):.2f})"
        )


@click.command(help=__doc__)
@click.option("--seconds", type=click.IntRange(1, 600), default=8, show_default=True)
def main(seconds: int) -> None:
    with reporting() as report, tempfile.TemporaryDirectory() as directory, ExitStack() as rings:
        (tokens := Path(directory, "tokens")).write_text(
            '[[token]]\nname = "root"\nrole = "admin"\nsecret = "root"'
        )

        def ring() -> Cluster:
            cluster = rings.enter_context(scratch_cluster(report, "--tokens-file", str(tokens)))
            cluster.token = "root"
            return cluster.start(3)

        report.heading("A loud neighbour")
        neighbours(report, ring(), seconds)
        rings.close()
        report.heading("10,000 tokens and 1,000 quotas, with every put under one")
        cost(report, ring(), ring(), max(1, seconds // 4))


if __name__ == "__main__":
    main()

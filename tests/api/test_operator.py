import asyncio
import json
import logging
import re
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from kvstore.admin.activity import Step
from kvstore_api import systemd
from kvstore_api.logs import _Formatter

ROOT = Path(__file__).parents[2]


async def test_a_waiting_node_is_healthy_but_serves_nothing_until_init(ring, connect, refusal, until):
    server = await ring.add(wait=False, join=("127.0.0.1:1",), request_timeout=0.2)
    http = await connect(server)
    assert (await http.get("/healthz")).status == (await http.get("/v1/status")).status == 200
    for path in ("/readyz", "/v1/kv/a", "/v1/range", "/v1/count", "/v1/watch", "/v1/locate/a", "/v1/cluster"):
        assert await refusal(http.get(path)) == (503, "unavailable"), path
    assert await refusal(http.put("/v1/kv/a")) == (503, "unavailable")
    assert "kvstore_ready 0.0" in await (await http.get("/metrics")).text()

    founded = await (await http.post("/v1/init")).json()
    await until(lambda: server.node.ready)
    assert (await (await http.get("/v1/cluster")).json())["cluster_id"] == founded["cluster_id"]
    assert await refusal(http.post("/v1/init")) == (412, "condition_failed")


async def test_without_a_majority_a_node_is_ready_but_not_caught_up(ring, connect, refusal, until_status):
    first, *others = (await ring.start(3)).servers
    http = await connect(first)
    await until_status(http, "/readyz?caught_up=true", 200)
    assert await refusal(http.get("/readyz?caught_up=perhaps")) == (400, "bad_request")
    for server in others:
        await ring.remove(server)
    assert "wait before you restart another" in await until_status(http, "/readyz?caught_up=true", 503)
    assert (await http.get("/readyz")).status == (await http.get("/readyz?caught_up=false")).status == 200
    await ring.add(listen=others[0].address, data_dir=others[0].config.data_dir)
    await until_status(http, "/readyz?caught_up=true", 200)


async def test_a_cancelled_drain_is_not_started_again_by_one_who_follows_it(ring, connect, refusal):
    first, second = (await ring.start(2, replicas=1)).servers
    http = await connect(first)

    def ask(**order):
        return http.post("/v1/decommission", json={"node": second.address} | order)

    async def insist(status, **order):
        async with asyncio.timeout(60):
            while (response := await ask(**order)).status in (503, 504):
                await asyncio.sleep(0.05)
        assert response.status == status, await response.text()
        return await response.json()

    assert (await insist(200))["cancellable"] and second.node.membership.ring.me.leaving
    assert await refusal(ask(cancel=True, force=True)) == (400, "bad_request")
    for _ in range(2):
        assert (await insist(200, cancel=True))["done"] and not second.node.membership.ring.me.leaving
    await ring.settled()
    assert "was cancelled" in (await insist(412, follow=True))["error"]["message"]
    assert not second.node.membership.ring.me.leaving


async def test_replicas_that_have_no_effect_are_noted_and_logged(ring, caplog, until):
    await ring.add(replicas=1)
    assert "--replicas" not in str((await ring.settled())["notes"])
    odd = await ring.add(replicas=5)
    (note,) = [each for each in (await ring.settled())["notes"] if "--replicas" in each]
    assert f"--replicas 5 of {odd.address} has no effect: the cluster's count is 1. " in note
    await until(lambda: "--replicas 5 has no effect" in caplog.text)
    assert "--replicas 1 has" not in caplog.text


def test_every_node_describes_the_same_ring(shared_cluster):
    addresses = {node.address for node in shared_cluster.nodes}
    for node in shared_cluster.nodes:
        assert node.get("/v1/status")["address"] == node.address
        assert {member["address"] for member in node.get("/v1/cluster")["nodes"]} == addresses
        location = node.get("/v1/locate/%FF")
        assert set(location["replicas"]) == addresses and location["leader"] in addresses
        assert node.address not in location["route"]


def test_a_decommission_that_cannot_be_is_refused(shared_cluster):
    node = shared_cluster.nodes[0]
    orders = [{"node": node.address}, {"node": "nobody"}, {"node": ""}, {"node": "a", "force": "yes"}]
    answers = [node.request("POST", "/v1/decommission", json.dumps(order).encode()) for order in orders]
    assert [answer.status for answer in answers] == [412, 404, 400, 400]


async def test_metrics_count_requests_and_have_all_that_the_alerts_and_the_manual_name(http):
    await http.put("/v1/kv/a", data="1")
    for key in "abb":
        await http.get(f"/v1/kv/{key}")
    await http.get("/v1/locate/a")
    await http.post("/v1/snapshots")
    families = text_string_to_metric_families(text := await (await http.get("/metrics")).text())
    samples = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
    assert samples["kvstore_requests_total", "get", "404"] == 2
    assert samples["kvstore_request_seconds_count", "get"] == 3
    assert samples["kvstore_keys",] == 1 and samples["kvstore_flush_seconds_count",] > 0

    present = {name.removesuffix("_bucket") for name, *_ in samples} | set(re.findall(r"# TYPE (\w+)", text))
    for file in ("config/alerts.yml", "docs/monitoring.md"):
        named = {
            name.removesuffix("_bucket") for name in re.findall(r"kvstore_\w+", (ROOT / file).read_text())
        }
        assert named and named <= present


async def test_operations_that_fail_in_a_batch_are_counted_though_it_gets_200(server, http):
    await http.patch("/v1/settings", json={"quotas": [{"prefix": "full/", "bytes": 1}]})
    sound = [{"op": "get", "key": "absent"}, {"op": "put", "key": "a", "value": "", "if_version": 7}]
    over = [{"op": "put", "key": f"full/{number}", "value": "too much"} for number in range(3)]
    metrics, steps = server._service.metrics, []
    take_step, metrics.take_step = metrics.take_step, Step  # The server's own sampling must take none.
    for ops, statuses in ((sound, [404, 412]), (sound + over, [404, 412, 507, 507, 507]), ([], [])):
        answer = await (await http.post("/v1/batch", json={"ops": ops})).json()
        assert [result["status"] for result in answer["results"]] == statuses
        steps.append(take_step())
    assert [(step.failed, step.failed_operations) for step in steps] == [(0, 0), (1, 3), (0, 0)]
    lines = (await (await http.get("/metrics")).text()).splitlines()
    assert {
        "kvstore_batch_operations_total 7.0",
        'kvstore_failed_batch_operations_total{status="507"} 3.0',
        'kvstore_failed_batch_operations_total{status="503"} 0.0',
        'kvstore_requests_total{route="batch",status="200"} 3.0',
        'kvstore_requests_total{route="batch",status="507"} 0.0',
    } <= set(lines)


async def test_the_dashboard_is_served_under_a_strict_policy_and_nothing_else_is(http):
    page = await http.get("/")
    assert (
        page.content_type == "text/html" and "default-src 'none'" in page.headers["Content-Security-Policy"]
    )
    assert (await http.get("/static/main.js")).content_type == "text/javascript"
    assert (await http.get("/static/vendor/preact.js")).content_type == "text/javascript"
    for name in ("", "vendor", "vendor/README.md", "../server.py", "..%2Fserver.py", "%00"):
        assert (await http.get(f"/static/{name}")).status == 404


async def test_the_commands_of_the_http_pages_work(server):
    pages = [(ROOT / f"docs/{name}.md").read_text() for name in ("http", "transactions")]
    pages.append((ROOT / "docs/past.md").read_text().partition("\n## Snapshots\n")[2].partition("\n## ")[0])
    page = "".join(pages).replace("http://127.0.0.1:7400", server.url)
    blocks = re.findall(r"^```sh\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    script = "set -eo pipefail; curl() { command curl -sf --noproxy '*' \"$@\"; echo; }\n"
    script += "".join(blocks)
    shell = await asyncio.create_subprocess_exec("bash", "-c", script, stdout=asyncio.subprocess.PIPE)
    answers = (await shell.communicate())[0].splitlines()
    assert shell.returncode == 0, answers[-1]
    assert answers[1] == b"3.7M" and b'{"deleted":1}' in answers
    assert b'"key":"account/bob","value":"30"' in answers[-2]


async def test_a_bug_is_a_500_and_the_node_goes_on(server, http, refusal, monkeypatch, caplog):
    with monkeypatch.context() as patch:
        patch.setattr(type(server.node.admin), "status", lambda self: 1 / 0)
        assert await refusal(http.get("/v1/status")) == (500, "internal")
    assert "ZeroDivisionError" in caplog.text
    assert (await http.get("/v1/status")).status == 200


async def test_the_watchdog_goes_unfed_while_a_commit_hangs(monkeypatch, until):
    stalls, fed_during = [0.0], []
    monkeypatch.setenv("WATCHDOG_USEC", "3000")
    monkeypatch.setattr(systemd, "notify", lambda line: fed_during.append(stalls[-1]))
    watchdog = asyncio.create_task(
        systemd.feed_watchdog(lambda: stalls.append(len(stalls) % 2) or stalls[-1])
    )
    await until(lambda: len(stalls) > 6)
    watchdog.cancel()
    assert set(fed_during) == {0}


def test_a_log_line_stays_one_line_of_text():
    record = logging.LogRecord("kvstore", logging.WARNING, "", 0, "from %s", ("é\n<2>\x1b[2J",), None)
    assert _Formatter(False, True).format(record) == r"<4>from é\n<2>\x1b[2J"
    assert json.loads(_Formatter(True, False).format(record))["message"] == "from é\n<2>\x1b[2J"

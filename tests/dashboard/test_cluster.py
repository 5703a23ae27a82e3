"""The view of the cluster, as nodes come and go."""

import re

from playwright.sync_api import expect

from loadtests.harness.cluster import wait_for
from tests.dashboard.steps import (
    DESK,
    IN_A_BROWSER,
    PHONE,
    after_polls,
    alter_cluster,
    found,
    grow,
    store,
    texts,
)

pytestmark = IN_A_BROWSER


def test_follows_a_cluster_and_an_open_key_through_the_loss_of_its_leader(make_cluster, visit):
    cluster = make_cluster("--replace-after", "2s", "--zone", "rack-7")
    page = visit(first := found(cluster), "")
    expect(page.locator("#health")).to_have_text("Under-replicated")
    expect(page.locator("#notes")).to_contain_text("waits for 2 more nodes")
    expect(page.locator("#nodes")).to_contain_text("rack-7")
    top = page.locator("#figures").bounding_box()["y"]
    grow(cluster, 2)
    expect(page.locator("#health")).to_have_text("Healthy")
    expect(page.locator("#notes")).to_be_hidden()
    expect(page.locator("#ring .arc.up")).to_have_count(3)
    assert page.locator("#figures").bounding_box()["y"] == top
    page.close()

    led_by = wait_for(lambda: first.get("/v1/locate/berlin")["leader"], "a leader")
    here, other, victim = sorted(cluster.nodes, key=lambda node: node.address == led_by)
    page = visit(here, "#/keys?key=berlin")
    expect(page.locator("#replicas .badge")).to_have_count(3)
    expect(page.locator("#replicas .chip.leader")).to_have_count(1)
    expect(page.locator("#route")).to_contain_text(here.address)
    victim.kill()
    expect(page.locator("#replicas .chip.down", has_text=victim.address)).to_be_visible()
    expect(page.locator("#replicas .chip.leader", has_not_text=victim.address)).to_be_visible()

    page.click("#cluster-tab")
    expect(page.locator("#notes")).to_contain_text(f"no answer from {victim.address}")
    expect(page.locator("#ring .arc.down")).to_have_count(1)
    expect(page.locator("#ring .position")).to_have_count(3)
    expect(page.locator("#slices .chosen")).to_have_count(1)
    expect(page.locator("#events")).to_contain_text(f"{victim.address} is down")
    expect(page.locator("#moves")).to_have_text("1 waiting for a node that is down")
    numbers = {text.strip() for text in texts(page, "#nodes td:first-child")}
    successor = cluster.add()
    expect(page.locator("#health")).to_have_text("Healthy, 1 node lost")
    page.reload()
    expect(page.locator("#nodes tr", has_text=victim.address)).to_contain_text("lost")
    for name in (*numbers, f"4 {successor.address}"):
        expect(page.locator("#nodes")).to_contain_text(name)

    here.kill()
    expect(page.locator("#trouble")).to_contain_text("This node does not answer.")
    assert page.locator("#figures").bounding_box()["y"] == top
    links = page.locator("#trouble a").evaluate_all("(links) => links.map((link) => link.href)")
    assert {f"{node.url}/#/" for node in (other, successor)} <= set(links)


def test_a_copy_shows_how_far_it_is_here_and_in_the_metrics(make_cluster, visit):
    cluster = make_cluster()
    first = found(cluster)
    for part in range(6):
        store(first, {b"%d/%d" % (part, number): bytes(100_000) for number in range(100)})
    assert first.request("PATCH", "/v1/settings", b'{"copy_rate": 1000000}').status == 200
    page, second = visit(first, ""), cluster.add()
    expect(page.locator(".copy")).to_have_text(
        re.compile(rf"{second.address}\d+% of [\d.]+ MiB, \d+ \w+ to go")
    )
    left = [
        value for name, value in second.metrics().items() if name.startswith("kvstore_copy_bytes_left{slice=")
    ]
    assert len(left) == 1 and 0 < left[0] < 61e6
    assert first.request("PATCH", "/v1/settings", b'{"copy_rate": 1000000000}').status == 200
    expect(page.locator("#copies")).to_contain_text("No slice is being copied.")


def add_node(view, name, state, segment=None):
    position = None if segment is None else {"segment": segment, "key": ""}
    view["nodes"].append(
        view["nodes"][0] | {"id": name, "address": name, "state": state, "position": position}
    )


def test_the_slices_state_is_in_sight_and_true_with_long_keys(node, visit):
    def change(view):
        add_node(view, "b", "up", 1)
        add_node(view, "c", "down")
        add_node(view, "d", "down")
        (whole,), a = view["slices"], view["nodes"][0]["id"]
        bounds = ["", *(f"customer/europe/germany/{number}" + "f" * 40 for number in range(4)), None]
        states = {
            0: (None, [a]),
            1: ("waiting", [a, "b", "c"]),
            2: ("move", [a, "b"]),
            4: ("waiting", [a, "b", "c", "d"]),
        }
        view["slices"] = [
            whole | {"start": bounds[at], "end": bounds[at + 1], "leader": a, "busy": busy, "voters": voters}
            for at, (busy, voters) in states.items()
        ]

    page = visit(node, "#/")
    alter_cluster(page, change)
    states = page.locator("#slices .state")
    expect(states).to_have_text(["steady", "waits for 1 node", "move", "no answer", "no majority"])
    expect(page.locator("#moves")).to_have_text(
        "1 range on no node that answers, 1 without a majority, 1 waiting for a node that is down, "
        "1 change in progress"
    )
    for size in (DESK, PHONE):
        page.set_viewport_size(size)
        assert page.locator("#slices-card .scroll").evaluate("(box) => box.scrollWidth <= box.clientWidth")


def test_the_ring_has_dead_nodes_whose_place_is_forgotten_and_nodes_beyond_the_last_segment(node, visit):
    def change(view):
        view["replicas"] = 3
        add_node(view, "beyond", "up", 4)
        for name in ("remembered", "guessed", "unplaced"):
            add_node(view, name, "down")
        view["activity"]["last_positions"] = [{"node": "remembered", "position": {"segment": 2, "key": "m"}}]

    page = visit(node, "#/")
    alter_cluster(page, change)
    expect(page.locator("#ring .node.down title")).to_have_text(
        ["guessed at an unknown place", 'remembered at segment 2, key "m"']
    )
    expect(page.locator("#unplaced .badge")).to_have_attribute("title", "unplaced, down")
    expect(page.locator("#ring .segment")).to_have_count(5)
    expect(page.locator("#ring .arc.up")).to_have_count(2)
    assert "NaN" not in page.inner_html("#ring")


def test_a_link_keeps_the_focus_while_its_list_is_put_in_another_order(node, visit):
    def heat(*names):
        return lambda view: view["activity"].update(hot=[{"prefix": name, "per_second": 1} for name in names])

    page = visit(node, "#/")
    links = page.locator("#hot a")
    alter_cluster(page, heat("a/", "b/", "c/"))
    expect(links).to_have_text(["a/*", "b/*", "c/*"])
    links.first.focus()
    alter_cluster(page, heat("b/", "c/", "a/"))
    expect(links).to_have_text(["b/*", "c/*", "a/*"])
    after_polls(page, "cluster")
    expect(links.last).to_be_focused()

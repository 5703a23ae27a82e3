"""The dashboard in real Chromium, served by real nodes."""

import base64
import json
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from loadtests.harness.cluster import Cluster

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
PATIENCE_MS = 60_000
MARKUP = "<script>document.title='run'</script><img src=x onerror=\"document.title='run'\">"

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="chromium is not on the PATH")
expect.set_options(timeout=PATIENCE_MS)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("dashboard")) as cluster:
        yield cluster.start(3)


@pytest.fixture
def visit(browser):
    """Opens a node's dashboard. The test fails on a script error, a policy violation or a foreign request."""
    context, problems = browser.new_context(), []
    context.set_default_timeout(PATIENCE_MS)

    def visit(node):
        page = context.new_page()
        page.on("pageerror", problems.append)
        page.on("console", lambda line: "Security Policy" in line.text and problems.append(line.text))
        page.on("request", lambda request: request.url.startswith(node.url) or problems.append(request.url))
        page.goto(node.url)
        return page

    yield visit
    context.close()
    assert not problems


def store(node, items):
    ops = [
        {
            "op": "put",
            "key_base64": base64.b64encode(k).decode(),
            "value_base64": base64.b64encode(v).decode(),
        }
        for k, v in items.items()
    ]
    results = node.request("POST", "/v1/batch", json.dumps({"ops": ops}).encode()).json()["results"]
    assert {result["status"] for result in results} == {201}


def submit(page, field, text):
    page.fill(field, text)
    page.press(field, "Enter")


def choose(page, name):
    page.locator("#keys").get_by_role("button", name=name, exact=True).click()


def test_draws_the_ring_with_a_keys_replicas_and_route(cluster, visit):
    node = cluster.nodes[1]
    store(node, {b"berlin": b"3.7M"})
    page = visit(node)
    expect(page.locator("#health")).to_have_text("Settled")
    expect(page.locator("#ring .segment")).to_have_count(3)
    expect(page.locator("#ring .arc.up")).to_have_count(3)
    expect(page.locator("#slices .badge.leader")).to_have_count(1)

    with page.expect_response("**/v1/locate/berlin") as answer:
        submit(page, "#key", "berlin")
    expect(page.locator("#value")).to_have_text("3.7M")
    expect(page.locator("#ring .position")).to_have_count(3)
    expect(page.locator("#ring .hop")).to_have_count(len(answer.value.json()["route"]))
    for replica in cluster.nodes:
        expect(page.locator("#nodes")).to_contain_text(replica.address)
        expect(page.locator("#facts dd").first).to_contain_text(replica.address)
    assert "NaN" not in page.inner_html("#ring")

    submit(page, "#key", "atlantis")
    expect(page.locator("#facts")).to_contain_text("This key is absent.")
    expect(page.locator("#value")).to_be_hidden()


def test_browses_by_folder_and_by_page(cluster, visit):
    store(cluster.nodes[0], {b"log/a/%03d" % number: b"" for number in range(130)} | {b"log/b": b""})
    page = visit(cluster.nodes[0])
    entries = page.locator("#keys button")
    choose(page, "log/")
    expect(entries).to_have_text(["log/a/", "log/b"])
    choose(page, "log/a/")
    expect(entries).to_have_count(100)
    page.click("#more")
    expect(entries).to_have_text([f"log/a/{number}" for number in range(100, 130)])
    expect(page.locator("#more")).to_be_hidden()
    page.click("#up")
    expect(entries).to_have_text(["log/a/", "log/b"])


def test_odd_keys_and_values_stay_text(cluster, visit):
    shown = {
        MARKUP.encode(): MARKUP,
        b"..": "..",
        b"%FF": "%FF",
        b"\xff\x00": r"\xff\x00",
        rb"\xff": r"\\xff",
        b"a\nb": r"a\x0ab",
        "é+?#&\u202e".encode(): r"é+?#&\xe2\x80\xae",
    }
    values = {key: f"{MARKUP} {number}" for number, key in enumerate(shown)}
    store(cluster.nodes[0], {key: value.encode() for key, value in values.items()} | {b"0": b"\x00\xfeA"})
    page = visit(cluster.nodes[0])
    page.uncheck("#fold")
    for key, name in shown.items():
        submit(page, "#prefix", name)
        expect(page.locator("#keys button")).to_have_text([name])
        choose(page, name)
        expect(page.locator("#value")).to_have_text(values[key])
    submit(page, "#key", "0")
    expect(page.locator("#value")).to_have_text("00 fe 41 ..A")
    assert page.title() == "kvstore"
    assert page.locator("main script, main img").count() == 0


def test_asks_for_a_token_and_keeps_to_its_reach(make_cluster, tmp_path, visit):
    admin, confined = "admin-" + "a" * 32, "confined-" + "c" * 32
    tokens = tmp_path / "tokens.toml"
    tokens.write_text(
        f'[[token]]\nname = "admin"\nsecret = "{admin}"\nrole = "admin"\n'
        f'[[token]]\nname = "shop"\nsecret = "{confined}"\nrole = "read"\nprefixes = ["shop/"]\n'
    )
    node = make_cluster("--tokens-file", str(tokens), token=admin).start(1).nodes[0]
    store(node, {b"shop/tea": b"green", b"vault": b"gold"})
    page = visit(node)
    expect(page.locator("#health")).to_have_text("Signed out")
    submit(page, "#token", "wrong")
    expect(page.locator("#trouble")).to_be_visible()
    expect(page.locator("#main")).to_be_hidden()

    submit(page, "#token", admin)
    expect(page.locator("#keys button")).to_have_text(["shop/", "vault"])
    page.reload()
    expect(page.locator("#ring .arc")).to_have_count(1)
    assert admin not in page.url + page.content()

    page.click("#forget")
    expect(page.locator("#health")).to_have_text("Signed out")
    submit(page, "#token", confined)
    expect(page.locator("#health")).to_have_text("Keys only")
    submit(page, "#prefix", "shop/")
    choose(page, "shop/tea")
    expect(page.locator("#value")).to_have_text("green")
    submit(page, "#key", "vault")
    expect(page.locator("#value")).to_be_hidden()
    expect(page.locator("#overview")).to_be_hidden()


def test_shows_a_node_that_is_down_and_its_own_loss_of_contact(make_cluster, visit):
    cluster = make_cluster().start(3)
    here, _, victim = cluster.nodes
    page = visit(here)
    expect(page.locator("#health")).to_have_text("Settled")
    victim.kill()
    expect(page.locator("#health")).to_have_text("1 node down")
    expect(page.locator("#nodes tr", has_text=victim.address)).to_contain_text("down")
    expect(page.locator("#ring .arc.down")).to_have_count(1)
    victim.start()
    expect(page.locator("#health")).to_have_text("Settled")
    here.kill()
    expect(page.locator("#trouble")).to_contain_text("This node does not answer.")

"""The dashboard in real Chromium, served by real nodes."""

import base64
import json
import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from kvstore import Client
from loadtests.harness.cluster import Cluster, wait_for

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
PATIENCE_MS = 60_000
MARKUP = "<script>document.title='run'</script><img src=x onerror=\"document.title='run'\">"

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CHROMIUM, reason="chromium is not on the PATH")]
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

    def visit(node, place="#/keys"):
        page = context.new_page()
        page.on("pageerror", problems.append)
        page.on("console", lambda line: "Security Policy" in line.text and problems.append(line.text))
        page.on("request", lambda request: request.url.startswith(node.url) or problems.append(request.url))
        page.on("dialog", lambda dialog: dialog.accept() if page.agrees else dialog.dismiss())
        page.agrees = True
        page.goto(f"{node.url}/{place}")
        return page

    yield visit
    context.close()
    assert not problems


@pytest.fixture
def db(cluster):
    with Client(cluster.urls) as db:
        yield db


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
    page.locator("#keys").get_by_role("link", name=name, exact=True).click()


def test_draws_the_ring_with_a_keys_replicas_and_route(cluster, visit):
    node = cluster.nodes[1]
    store(node, {b"berlin": b"3.7M"})
    page = visit(node, "")
    expect(page.locator("#health")).to_have_text("Healthy")
    expect(page.locator("#ring")).to_be_visible()
    expect(page.locator("#ring .segment")).to_have_count(3)
    expect(page.locator("#ring .arc.up")).to_have_count(3)
    expect(page.locator("#slices .badge.leader")).to_have_count(1)

    page.click("#keys-tab")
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
    entries = page.locator("#keys a")
    choose(page, "log/")
    expect(entries).to_have_text(["a/", "b"])
    choose(page, "a/")
    expect(entries).to_have_count(100)
    page.click("#more")
    expect(entries).to_have_text([str(number) for number in range(100, 130)])
    expect(page.locator("#more")).to_be_hidden()
    page.click("#up")
    expect(entries).to_have_text(["a/", "b"])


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
        expect(page.locator("#keys a")).to_have_text([name])
        choose(page, name)
        expect(page.locator("#value")).to_have_text(values[key])
        page.reload()  # Its URL alone leads back to it.
        expect(page.locator("#value")).to_have_text(values[key])
        page.click("#edit")
        expect(page.locator("#draft")).to_have_value(values[key])
        page.click("#cancel")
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
    expect(page.locator("#keys a")).to_have_text(["shop/", "vault"])
    page.reload()
    expect(page.locator("#ring .arc")).to_have_count(1)
    assert admin not in page.url + page.content()

    page.click("#forget")
    expect(page.locator("#health")).to_have_text("Signed out")
    submit(page, "#token", confined)
    expect(page.locator("#health")).to_have_text("Keys only")
    choose(page, "shop/")
    choose(page, "tea")
    expect(page.locator("#value")).to_have_text("green")
    expect(page.locator("#rights")).to_have_text("This token may only read.")
    for button in ("#new", "#edit", "#delete", "#cluster-tab"):
        expect(page.locator(button)).to_be_hidden()
    submit(page, "#key", "vault")
    expect(page.locator("#facts")).to_contain_text("reaches only keys")
    expect(page.locator("#value")).to_be_hidden()
    expect(page.locator("#overview")).to_be_hidden()


def save(page, text=None, button="#save"):
    if text is not None:
        page.fill("#draft", text)
    page.click(button)


def test_creates_edits_and_deletes(cluster, db, visit):
    db.put("edit/taken", "old")
    page = visit(cluster.nodes[0], "#/keys?prefix=edit/")
    page.click("#new")
    expect(page.locator("#key")).to_have_value("edit/")
    page.fill("#key", "edit/taken")
    page.fill("#draft", "é" + MARKUP)
    submit(page, "#prefix", "edit/t")  # Browsing keeps the draft.
    submit(page, "#prefix", "edit/")
    save(page)
    expect(page.locator("#outcome")).to_contain_text("that key exists")
    page.fill("#key", "edit/new")
    save(page)
    expect(page.locator("#keys a")).to_have_text(["new", "taken"])
    expect(page.locator("#value")).to_have_text("é" + MARKUP)
    assert page.url.endswith("#/keys?key=edit/new")
    assert [item.text for item in db.range(prefix="edit/")] == ["é" + MARKUP, "old"]

    db.touch("edit/new", 3600)
    page.fill("#key", "edit/typed and not opened")
    page.click("#edit")
    expect(page.locator("#key")).to_have_value("edit/new")
    page.fill("#draft", "second")
    page.agrees = False
    choose(page, "taken")  # It asks before it drops the draft.
    save(page)
    expect(page.locator("#value")).to_have_text("second")
    assert db.get("edit/new").text == "second" and db.get("edit/new").expires_at

    page.click("#delete")
    assert db.get("edit/new")
    page.agrees = True
    page.click("#delete")
    expect(page.locator("#facts")).to_contain_text("This key is absent.")
    expect(page.locator("#keys a")).to_have_text(["taken"])
    assert db.get("edit/new") is None and page.title() == "kvstore"


def test_an_edit_changes_no_other_byte(cluster, db, visit):
    page = visit(cluster.nodes[0])
    for number, value in enumerate([b"a\r\nb\\x41\n", b"\xff\x00\n\\", "\ufeff\n\té\\x41 ".encode()]):
        db.put(key := f"exact/{number}", value)
        submit(page, "#key", key)
        expect(page.locator("#facts")).to_contain_text(str(db.get(key).version))
        page.click("#edit")
        page.press("#draft", "Control+End")
        page.press("#draft", "!")
        save(page)
        expect(page.locator("#outcome")).to_have_text("Saved.")
        assert db.get(key).value == value + b"!"


def test_the_second_of_two_editors_is_told_and_keeps_their_text(cluster, db, visit):
    db.put("shared", "first")
    ada, bob = (visit(node, "#/keys?key=shared") for node in cluster.nodes[:2])
    for page in (ada, bob):
        page.click("#edit")
    save(ada, "ada's")
    expect(bob.locator("#value")).to_have_text("ada's")
    save(bob, "bob's")
    expect(bob.locator("#outcome")).to_contain_text("Nothing was saved: the key has changed")
    expect(bob.locator("#draft")).to_have_value("bob's")
    assert db.get("shared").text == "ada's"
    save(bob, button="#overwrite")
    expect(ada.locator("#value")).to_have_text("bob's")


def test_an_open_value_follows_its_changes_and_json_keeps_its_numbers(cluster, db, visit):
    page = visit(cluster.nodes[0], "#/keys?key=json")
    expect(page.locator("#following")).to_have_text("follows its changes")
    db.put("json", stored := '{"n":12345678901234567890.10,"s":"a,{\\"}: ","e":[ ],"l":[1]}')
    expect(page.locator("#value")).to_be_visible()
    laid_out = '{\n  "n": 12345678901234567890.10,\n  "s": "a,{\\"}: ",\n  "e": [],\n  "l": [\n    1\n  ]\n}'
    assert page.text_content("#value") == laid_out
    page.check("#raw")
    assert page.text_content("#value") == stored
    db.delete("json")
    expect(page.locator("#facts")).to_contain_text("This key is absent.")


def test_shows_traffic_and_fits_a_phone(cluster, db, visit):
    db.put(key := "hot/" + MARKUP + "x" * 80, "v" * 500)
    page = visit(cluster.nodes[0], "")
    page.set_viewport_size({"width": 375, "height": 700})

    def is_shown():
        db.get_many([key])
        return key in page.text_content("#hot") and "p99" in page.text_content("#latency-now")

    wait_for(is_shown, "the traffic to show")
    assert "NaN" not in page.inner_html("#overview") and page.get_attribute("#requests path.main", "d")
    expect(page.locator("#nodes tr").first).to_contain_text("iB")
    expect(page.locator("#events")).to_contain_text("Finished the copy")
    assert page.evaluate("document.documentElement.scrollWidth") == 375
    page.locator("#hot").get_by_role("link", name=key).click()
    expect(page.locator("#value")).to_have_text("v" * 500)
    assert page.evaluate("document.documentElement.scrollWidth") == 375
    assert page.locator("main script, main img").count() == 0


def test_says_what_is_wrong_from_one_node_to_a_lost_one(make_cluster, visit):
    cluster = make_cluster("--replace-after", "2s", "--zone", "rack-7").start(1)
    page = visit(here := cluster.nodes[0], "")
    health, notes = page.locator("#health"), page.locator("#notes")
    expect(health).to_have_text("Under-replicated")
    expect(notes).to_contain_text("waits for 2 more nodes")
    expect(page.locator("#nodes")).to_contain_text("rack-7")
    other, victim = cluster.add(), cluster.add()
    expect(health).to_have_text("Healthy")
    expect(notes).to_be_hidden()

    victim.kill()
    expect(notes).to_contain_text(f"no answer from {victim.address}")
    expect(health).to_have_text("Under-replicated")
    expect(page.locator("#nodes tr", has_text=victim.address)).to_contain_text("down")
    expect(page.locator("#ring .arc.down")).to_have_count(1)
    successor = cluster.add()
    expect(health).to_have_text("Healthy, 1 node lost")
    expect(page.locator("#nodes tr", has_text=victim.address)).to_contain_text("lost")

    other.kill()
    successor.kill()
    expect(health).to_have_text("Unavailable")
    here.kill()
    expect(page.locator("#trouble")).to_contain_text("This node does not answer.")


def test_a_copy_shows_how_far_it_is_here_and_in_the_metrics(make_cluster, visit):
    cluster = make_cluster().start(1)
    (first,) = cluster.nodes
    for part in range(6):
        store(first, {b"%d/%d" % (part, number): bytes(100_000) for number in range(100)})
    assert first.request("PATCH", "/v1/settings", b'{"copy_rate": 1000000}').status == 200
    second, page = cluster.add(), visit(first, "")
    expect(page.locator("#slices .copy")).to_have_text(re.compile(r"\d+%, \d+ s"), timeout=30_000)
    left = [
        value for name, value in second.metrics().items() if name.startswith("kvstore_copy_bytes_left{slice=")
    ]
    assert len(left) == 1 and 10e6 < left[0] < 61e6
    assert first.request("PATCH", "/v1/settings", b'{"copy_rate": 1000000000}').status == 200
    expect(page.locator("#slices .copy")).to_have_count(0, timeout=30_000)

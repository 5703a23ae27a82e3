"""Tokens, the past that names them, and usage against quotas."""

import json
import re
from datetime import datetime, timedelta, timezone

import pytest
from playwright.sync_api import expect

from kvstore import Client
from loadtests.harness.cluster import wait_for
from tests.dashboard.steps import ADMIN, IN_A_BROWSER, MARKUP, choose, make_token, save, store, submit

pytestmark = IN_A_BROWSER


@pytest.fixture
def db(guarded):
    with Client([guarded.url], token=ADMIN, timeout=60) as db:
        yield db


def test_asks_for_a_token_and_keeps_to_its_grants(guarded, visit):
    store(guarded, {b"shop/tea": b"green", b"shop/fixed/tax": b"7", b"vault": b"gold"})
    clerk = make_token(guarded, "clerk", write="shop/", read="shop/fixed/")
    page = visit(guarded)
    expect(page.locator("#health")).to_have_text("Signed out")
    for wrong, words in (("wrong", "does not know that token"), ("wrong\u20ac", "has characters")):
        submit(page, "#token", wrong)
        expect(page.locator("#refusal")).to_contain_text(words)

    submit(page, "#token", ADMIN)
    choose(page, "vault")
    page.reload()
    expect(page.locator("#value")).to_have_text("gold")
    assert ADMIN not in page.url + page.content()

    page.click("#forget")
    submit(page, "#token", clerk)
    expect(page.locator("#health")).to_have_text("Keys only")
    expect(page.locator("#keys a")).to_have_text(["shop/"])
    expect(page.locator("#cluster-tab")).to_be_hidden()
    choose(page, "shop/")
    choose(page, "tea")
    expect(page.locator("#edit")).to_be_visible()
    expect(page.locator("#replicas")).to_have_text(f"{guarded.address} leader")
    choose(page, "fixed/")
    choose(page, "tax")
    expect(page.locator("#value")).to_have_text("7")
    expect(page.locator("#rights")).to_have_text("This token may only read this key.")
    assert page.locator("#new, #edit, #delete").count() == 0
    submit(page, "#key", "vault")
    expect(page.locator("#key-trouble")).to_have_text(re.compile("^Token 'clerk' reaches only keys"))
    page.click("#usage-tab")
    expect(page.locator("#prefixes tbody tr")).to_have_text([re.compile("^shop/228 B")])
    expect(page.locator("#quotas")).to_contain_text("cannot read the quotas")


def test_history_names_the_writers_and_compares_any_two_versions(guarded, db, visit):
    settings = {"name": MARKUP, "retries": 3, **{f"n{number}": number for number in range(10)}}
    first = db.put("app/config", json.dumps(settings))
    with Client([guarded.url], token=make_token(guarded, "deploy", write="app/"), timeout=60) as deploy:
        deploy.put("app/config", json.dumps(settings | {"retries": 4}))
        deploy.touch("app/config", 3600)
    db.delete("app/config")
    db.put("app/config", json.dumps(settings | {"retries": 4, "n9": 99}))
    page = visit(guarded, "#/keys?key=app/config", ADMIN)
    page.click("#show-history")
    told = ["Put.* by admin", "Deleted by admin", "Touched.* by deploy", "Put.* by deploy", "Put.* by admin"]
    expect(page.locator("#changes .what")).to_have_text([re.compile(each) for each in told])
    changed = page.locator("#difference del, #difference ins")
    expect(changed).to_have_text(['"n9": 9', '"n9": 99'])
    expect(page.locator("#difference")).to_contain_text("9 equal lines")
    page.select_option("#compare-before", str(first))
    expect(changed).to_have_text(['"retries": 3,', '"retries": 4,', '"n9": 9', '"n9": 99'])
    page.locator(".compare").last.click()
    expect(page.locator("#difference mark")).to_have_text(["3", "4"])
    assert page.locator("main script, main img").count() == 0

    for number in range(20):
        db.put("app/config", str(number))
    expect(page.locator("#changes li").first).to_contain_text("Put 2 B")
    page.click("#older")
    expect(page.locator("#changes li")).to_have_count(25)
    expect(page.locator("#history-end")).to_contain_text("No older change is kept.")
    expect(page.locator("#difference mark")).to_have_text(["3", "4"])


def test_a_difference_has_both_values_whole_and_hides_no_byte(guarded, visit):
    pairs = [
        ("a\nb\nc", "b\nc\nd"),
        ("", "\n"),
        ("a\nb\na\nb", "b\na\nb\na\nx"),
        ("x\n" * 2100, "y\n" * 2100),
    ]
    alike = [("a\r\nb", "a\nb"), ('{"a":1}', '{"a": 1}'), ("\xff", "\\xff"), ("a ", "a")]
    found = visit(guarded).evaluate(
        "async (pairs) => { const { compare } = await import('./static/keys/difference.js');"
        "return pairs.map(([a, b]) => compare(a, b).map(({ sign, text }) => sign + text).join('|')) }",
        pairs + alike,
    )
    assert found[0] == "-a| b| c|+d"
    for pair, lines in zip(pairs, found, strict=False):
        sides = ([line[1:] for line in lines.split("|") if line[0] != other] for other in "+-")
        assert tuple(map("\n".join, sides)) == pair
    assert found[4:] == [r"-a\x0d|+a| b", '-{"a":1}|+{"a": 1}', r"-\xff|+\\xff", "-a |+a"]


def test_a_restore_is_exact_and_never_replaces_a_version_unseen(guarded, db, visit):
    db.put("undo/a", old := b"\xff\r\nold")
    db.put("undo/a", "new", ttl=3600)
    page = visit(guarded, "#/keys?key=undo/a&history", ADMIN)
    page.click(".restore")
    expect(page.locator("#restore-difference del")).to_have_text("new")
    db.put("undo/a", "newer", ttl=7200)
    deadline = db.get("undo/a").expires_at
    save(page)
    expect(page.locator("#outcome")).to_contain_text("Nothing was restored")
    expect(page.locator("#restore-difference del")).to_have_text("newer")
    assert db.get("undo/a").text == "newer"
    save(page, button="#overwrite")
    expect(page.locator("#outcome")).to_have_text("Restored, as a new version.")
    assert (db.get("undo/a").value, db.get("undo/a").expires_at) == (old, deadline)

    db.delete("undo/a")
    expect(page.locator("#absent")).to_be_visible()
    expect(page.locator(".restore")).to_have_count(4)
    page.locator(".restore").nth(1).click()  # It had a deadline, and so gets one again.
    expect(page.locator("#ttl")).to_have_value("2")
    save(page)
    expect(page.locator("#value")).to_have_text("newer")
    assert db.get("undo/a").expires_at >= deadline


def test_browses_as_of_a_version_or_a_time(guarded, db, visit):
    db.put("then/gone", "was here")
    version = db.put("then/kept", "old")
    second = version // 10**6 + 2  # A time names a version only to within half a second.
    wait_for(lambda: db.put("clock", "") > (second + 0.6) * 10**6, "the second to pass")
    db.delete("then/gone")
    db.put("then/kept", "new")
    db.put("then/later", "")
    page = visit(guarded, "#/keys?key=then/kept&history", ADMIN)
    entries = page.locator("#keys a")
    expect(page.locator("#moment-note")).to_have_text(re.compile(r"All keys can be read \d+ \w+ back"))
    expect(page.locator("#changes a")).to_have_count(2)
    page.locator("#changes a").last.click()
    expect(page.locator("#moment-note")).to_contain_text(f"as of version {version}")
    expect(entries).to_have_text(["gone", "kept"])
    expect(page.locator("#value")).to_have_text("old")
    assert page.locator("#new, #edit, #delete").count() == 0
    page.click("#now")
    expect(entries).to_have_text(["kept", "later"])
    expect(page.locator("#value")).to_have_text("new")

    local = datetime.fromtimestamp(second, timezone(timedelta(hours=5.5)))
    page.fill("#at", f"{local:%Y-%m-%dT%H:%M:%S}".removesuffix(":00"))
    page.click("#travel")
    choose(page, "gone")
    page.reload()
    expect(page.locator("#value")).to_have_text("was here")
    page.click("#restore")
    save(page)
    expect(page.locator("#outcome")).to_contain_text("Restored")
    assert db.get("then/gone").text == "was here"

    page.fill("#at", "2200-01-01T00:00")
    page.click("#travel")
    for trouble in ("#listing-trouble", "#key-trouble"):
        expect(page.locator(trouble)).to_contain_text("future")
    assert page.locator("#keys a, #value").count() == 0


def test_usage_shows_bytes_by_prefix_against_quotas(guarded, visit):
    store(guarded, {b"use/big/a": bytes(9207), b"use/small/a": bytes(1013), b"use/own": b"123"})
    store(guarded, {b"many/%03d/a" % number: b"" for number in range(120)})
    quotas = [{"prefix": "use/big/", "bytes": 10240}, {"prefix": "use/sm", "bytes": 1024}]
    assert guarded.request("PATCH", "/v1/settings", json.dumps({"quotas": quotas}).encode()).status == 200
    page = visit(guarded, "#/usage", ADMIN)
    page.locator("#prefixes").get_by_role("link", name="use/").click()
    expect(page.locator("#prefixes tbody td:not(.load)")).to_have_text(
        [
            *("big/", "1", "9.0 KiB", "90%"),
            *("small/", "1", "1.0 KiB", "\N{EN DASH}"),
            *("keys at this level", "1", "10 B", "\N{EN DASH}"),
        ]
    )
    expect(page.locator("#quotas .number")).to_have_text(
        ["9.0 KiB of 10.0 KiB 90%", "1.0 KiB of 1.0 KiB 100%"]
    )
    submit(page, "#usage-prefix", "many/")
    expect(page.locator("#usage-total")).to_contain_text("More prefixes follow")
    page.click("#measure-more")
    expect(page.locator("#usage-total")).to_have_text("120 keys, 1.2 KiB")

    page.goto(f"{guarded.url}/#/keys?key=use/big/a")
    page.click("#edit")
    save(page, "x" * 20000)
    expect(page.locator("#outcome")).to_have_text(re.compile("^Nothing was saved.*use/big/"))


def test_shows_traffic_by_range_and_by_token_and_how_far_the_past_reaches(guarded, db, visit):
    db.put(key := "hot/" + MARKUP + "x" * 80, "v")
    page = visit(guarded, "#/", ADMIN)
    with Client([guarded.url], token=make_token(guarded, "reporter", read="hot/"), timeout=60) as reporter:

        def is_shown():
            for _ in range(20):
                reporter.get(key)
            text = page.text_content("#overview")
            return key in text and "p99" in text and re.search(r"reporter[\d.,]+ · [\d.]+ \w+/s", text)

        wait_for(is_shown, "the traffic to show")
    assert "NaN" not in page.inner_html("#overview") and page.get_attribute("#requests path.main", "d")
    expect(page.locator("#past")).to_have_text(re.compile(r"^\d+ (s|min) back$"))
    assert page.locator("main script, main img").count() == 0

"""Creating, changing and deleting keys, and being told the truth about it."""

import re
import time

from playwright.sync_api import expect

from loadtests.harness.cluster import wait_for
from tests.dashboard.steps import IN_A_BROWSER, MARKUP, choose, save, submit

pytestmark = IN_A_BROWSER


def test_creates_edits_and_deletes(node, db, visit):
    db.put("edit/taken", "old")
    page = visit(node, "#/keys?prefix=edit/")
    outcome = page.locator("#outcome")
    page.click("#new")
    expect(page.locator("#key")).to_have_value("edit/")
    save(page, "é" + MARKUP)
    expect(outcome).to_contain_text("give the key a name")
    page.fill("#key", "edit/taken")
    submit(page, "#prefix", "edit/t")  # Browsing keeps the draft, as do the other views.
    page.click("#cluster-tab")
    expect(page.locator("#ring")).to_be_visible()
    page.click("#keys-tab")
    save(page)
    expect(outcome).to_contain_text("that key exists")
    page.fill("#key", "edit/new")
    save(page)
    expect(page.locator("#keys a")).to_have_text(["new", "taken"])
    expect(page.locator("#value")).to_have_text("é" + MARKUP)
    expect(outcome).to_have_text("Saved.")
    assert page.url.endswith("#/keys?key=edit/new") and page.questions == []
    assert [item.text for item in db.range(prefix="edit/")] == ["é" + MARKUP, "old"]

    page.fill("#key", "edit/typed and not opened")
    page.click("#edit")
    expect(page.locator("#key")).to_have_value("edit/new")
    page.fill("#draft", "second")
    page.agrees = False
    with page.expect_event("dialog"):
        choose(page, "taken")
    page.click("#cancel")
    assert page.questions == ["Discard what you have typed?"] * 2
    save(page)
    expect(page.locator("#value")).to_have_text("second")
    assert page.url.endswith("#/keys?key=edit/new")

    page.click("#delete")
    assert db.get("edit/new").text == "second"
    page.agrees = True
    page.click("#delete")
    expect(page.locator("#absent")).to_be_visible()
    expect(page.locator("#keys a")).to_have_text(["taken"])
    assert db.get("edit/new") is None and page.title() == "kvstore"


def test_an_edit_changes_no_other_byte(node, db, visit):
    page = visit(node)
    for number, value in enumerate([b"a\r\n b\\x41 \n", b"\xff\x00\n\\", "\ufeff\n\té\\x41 ".encode()]):
        db.put(key := f"exact/{number}", value)
        submit(page, "#key", key)
        expect(page.locator("#version")).to_contain_text(str(db.get(key).version))
        page.click("#edit")
        page.press("#draft", "Control+End")
        page.press("#draft", "!")
        save(page)
        expect(page.locator("#outcome")).to_have_text("Saved.")
        assert db.get(key).value == value + b"!"


def test_the_second_of_two_editors_is_told_and_keeps_their_text(node, db, visit):
    db.put("shared", "first")
    page = visit(node, "#/keys?key=shared")
    page.click("#edit")
    db.put("shared", "ada's")
    expect(page.locator("#value")).to_have_text("ada's")
    save(page, "bob's")
    expect(page.locator("#outcome")).to_contain_text("Nothing was saved: the key has changed")
    expect(page.locator("#draft")).to_have_value("bob's")
    assert db.get("shared").text == "ada's"
    save(page, button="#overwrite")
    expect(page.locator("#outcome")).to_have_text("Saved.")
    assert db.get("shared").text == "bob's"


def expire_after(page, amount, unit):
    page.select_option("#expiry", "after")
    page.fill("#ttl", amount)
    page.select_option("#ttl-unit", unit)


def saves_with_ttl(page, db, key, ttl, button="#save"):
    before = time.time()
    save(page, button=button)
    expect(page.locator("#outcome")).to_have_text("Saved.")
    return before - 5 < db.get(key).expires_at - ttl < time.time() + 5


def test_an_expiry_is_set_kept_changed_and_removed_but_not_over_anothers_touch(node, db, visit):
    page = visit(node, "#/keys?prefix=ttl/&new")
    page.fill("#key", "ttl/a")
    expire_after(page, "2", "hours")
    assert saves_with_ttl(page, db, "ttl/a", 7200)

    page.click("#edit")
    db.touch("ttl/a", 9000)
    touched = db.get("ttl/a").expires_at
    save(page, "new text")
    expect(page.locator("#value")).to_have_text("new text")
    assert db.get("ttl/a").expires_at == touched

    page.click("#edit")
    expire_after(page, "3", "days")
    assert saves_with_ttl(page, db, "ttl/a", 3 * 86400)

    page.click("#edit")
    page.select_option("#expiry", "never")
    db.touch("ttl/a", 9000)
    save(page)
    expect(page.locator("#outcome")).to_contain_text("Nothing was saved")
    expect(page.locator("#overtaken")).to_have_text("Its expiry has changed while you edit.")
    assert db.get("ttl/a").expires_at
    save(page, button="#overwrite")
    expect(page.locator("#deadline")).to_have_text("none")
    assert db.get("ttl/a").expires_at is None


def test_a_key_that_expires_under_an_edit_says_so_and_offers_its_ttl(node, db, visit):
    db.put("lease", "held", ttl=3600)
    page = visit(node, "#/keys?key=lease")
    page.click("#edit")
    page.fill("#draft", "mine")
    db.touch("lease", 1)
    expect(page.locator("#overtaken")).to_contain_text("This key expired at")
    expect(page.locator("#expiry")).to_have_value("after")
    expect(page.locator("#ttl")).to_have_value("1")
    page.select_option("#ttl-unit", "hours")
    expect(page.locator("#overwrite")).to_have_text("Create it again")
    assert saves_with_ttl(page, db, "lease", 3600, "#overwrite")
    assert db.get("lease").text == "mine"

    page.click("#edit")
    db.delete("lease")
    expect(page.locator("#overtaken")).to_contain_text("This key was deleted")
    expect(page.locator("#ttl")).to_have_value("1")
    expect(page.locator("#ttl-unit")).to_have_value("hours")


class Line:
    """Stands between a page and its writes. While it `loses`, they arrive only if it `delivers`."""

    def __init__(self, page, delivers):
        self.loses, self.delivers = True, delivers
        page.route("**/v1/batch", self._carry)

    def _carry(self, route):
        if not self.loses or "idempotency-key" not in route.request.headers:
            return route.continue_()
        if self.delivers:
            route.fetch()
        route.abort()


def versions(node, key):
    return [change.get("value") for change in node.get(f"/v1/history/{key}")["changes"]]


def test_a_save_whose_answer_is_lost_is_found_out_even_if_another_has_followed(node, db, visit):
    db.put("lost/answer", "first")
    page = visit(node, "#/keys?key=lost/answer")
    page.click("#edit")
    line = Line(page, delivers=True)
    save(page, "mine")
    expect(page.locator("#outcome")).to_contain_text(re.compile("Saving….*finding out"))
    wait_for(lambda: db.get("lost/answer").text == "mine", "the save")
    expect(page.locator("#version")).to_contain_text(str(db.get("lost/answer").version))
    assert page.locator("#overtaken, #overwrite").count() == 0
    expect(page.locator("#save")).to_be_disabled()
    db.put("lost/answer", "later")
    line.loses = False
    expect(page.locator("#outcome")).to_have_text("Saved.")
    expect(page.locator("#value")).to_have_text("later")
    assert versions(node, "lost/answer") == ["later", "mine", "first"]


def test_a_save_that_never_arrived_does_not_pass_for_anothers_equal_one(node, db, visit):
    db.put("lost/request", "first")
    page = visit(node, "#/keys?key=lost/request")
    page.click("#edit")
    line = Line(page, delivers=False)
    save(page, "same")
    expect(page.locator("#outcome")).to_contain_text("finding out")
    db.put("lost/request", "same")
    line.loses = False
    expect(page.locator("#outcome")).to_contain_text("Nothing was saved: the key has changed")
    assert versions(node, "lost/request") == ["same", "first"]


def test_one_who_stops_waiting_is_told_that_it_is_open_and_can_ask_again(node, db, visit):
    page = visit(node, "#/keys?prefix=lost/&new")
    page.fill("#key", "lost/patience")
    line = Line(page, delivers=True)
    save(page, "mine")
    page.click("#stop-waiting")
    expect(page.locator("#outcome")).to_contain_text("It may or may not have been done")
    line.loses = False
    save(page)
    expect(page.locator("#outcome")).to_have_text("Saved.")
    assert versions(node, "lost/patience") == ["mine"]


def test_a_refusal_proves_nothing_after_a_lost_answer(node, db, visit):
    db.put("lost/refused", "first")
    page = visit(node, "#/keys?key=lost/refused")
    expect(page.locator("#value")).to_have_text("first")
    refusal = {"results": [{"status": 503, "error": {"code": "unavailable", "message": "no majority"}}]}
    fates = ["refused", "lost", "refused", "refused"]

    def carry(route):
        if "idempotency-key" not in route.request.headers or not fates:
            route.continue_()
        elif fates.pop(0) == "refused":
            route.fulfill(json=refusal)
        else:
            route.fetch()
            route.abort()

    page.route("**/v1/batch", carry)
    page.click("#delete")
    expect(page.locator("#outcome")).to_have_text("Nothing was deleted. No majority.")
    page.click("#delete")
    expect(page.locator("#outcome")).to_have_text("Deleted.")
    assert fates == [] and versions(node, "lost/refused") == [None, "first"]

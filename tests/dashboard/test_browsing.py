"""Listing keys and reading them."""

from datetime import datetime, timedelta, timezone

from playwright.sync_api import expect

from tests.dashboard.steps import IN_A_BROWSER, MARKUP, PHONE, after_polls, choose, store, submit

pytestmark = IN_A_BROWSER


def test_pages_have_a_count_and_a_place_and_never_end_empty(node, visit):
    store(node, {b"log/a/%03d" % number: b"" for number in range(201)} | {b"log/b": b""})
    page = visit(node)
    entries, note = page.locator("#keys a"), page.locator("#listing-note")

    def is_at(first, last, total):
        expect(entries).to_have_text([f"{number:03}" for number in range(first - 1, last)])
        expect(note).to_have_text(f"{first}\N{EN DASH}{last} of {total} keys")

    choose(page, "log/")
    expect(entries).to_have_text(["a/", "b"])
    expect(note).to_have_text("202 keys")
    choose(page, "a/")
    is_at(1, 100, 201)
    expect(page.locator("#previous")).to_be_disabled()
    page.click("#more")
    is_at(101, 200, 201)
    page.click("#more")
    is_at(201, 201, 201)
    expect(page.locator("#more")).to_be_disabled()
    page.go_back()
    is_at(101, 200, 201)
    page.reload()
    is_at(101, 200, 201)
    page.click("#more")
    choose(page, "200")
    page.click("#delete")
    is_at(101, 200, 200)
    page.press("#previous", "Enter")
    is_at(1, 100, 200)
    expect(page.locator("#previous")).to_be_focused()
    page.click("#up")
    expect(entries).to_have_text(["a/", "b"])


def test_pages_of_folders_go_both_ways(node, visit):
    store(node, {b"deep/%03d/%d" % (number, key): b"" for number in range(205) for key in range(2)})
    page = visit(node, "#/keys?prefix=deep/&from=deep/200/")
    expect(page.locator("#listing-note")).to_have_text("401\N{EN DASH}410 of 410 keys")
    page.click("#previous")
    expect(page.locator("#keys a")).to_have_text([f"{number}/" for number in range(100, 200)])


def test_names_are_cut_at_a_slash_and_show_their_spaces(node, visit):
    store(node, dict.fromkeys([b"config/a", b"config/a ", b"config/ab/c", "config/a\xa0".encode()], b""))
    page = visit(node)
    submit(page, "#prefix", "con")
    expect(page.locator("#keys a")).to_have_text(["config/"])
    submit(page, "#prefix", "config/a")
    expect(page.locator("#keys a")).to_have_text(["a", r"a\x20", "ab/", r"a\xc2\xa0"])


def test_odd_keys_and_values_stay_text(node, visit):
    shown = {
        MARKUP.replace("/", "|").encode(): MARKUP.replace("/", "|"),
        b"..": "..",
        b"%FF": "%FF",
        b"\xff\x00": r"\xff\x00",
        rb"\xff": r"\\xff",
        b"a\nb": r"a\x0ab",
        "é+?#&=\u202e".encode(): r"é+?#&=\xe2\x80\xae",
    }
    values = {key: f"{MARKUP} {number}" for number, key in enumerate(shown)}
    store(node, {key: value.encode() for key, value in values.items()} | {b"0": b"\x00\xfeA"})
    page = visit(node)
    for key, name in shown.items():
        submit(page, "#prefix", name)
        expect(page.locator("#keys a")).to_have_text([name])
        choose(page, name)
        expect(page.locator("#value")).to_have_text(values[key])
        page.click("#edit")
        expect(page.locator("#draft")).to_have_value(values[key])
        page.click("#cancel")
    page.reload()  # The URL alone leads back to it.
    expect(page.locator("#value")).to_have_text(values[key])
    submit(page, "#key", "0")
    expect(page.locator("#value")).to_have_text("00 fe 41 ..A")
    submit(page, "#key", "k" * 2000)
    expect(page.locator("#key-trouble")).to_contain_text("bytes")
    assert "ops[" not in page.inner_text("#panel").lower()
    assert page.title() == "kvstore"
    assert page.locator("main script, main img").count() == 0


def test_an_open_key_follows_writes_and_touches_and_json_keeps_its_numbers(node, db, visit):
    page = visit(node, "#/keys?key=json/a")
    expect(page.locator("#following")).to_be_visible()
    db.put("json/a", stored := '{"n":12345678901234567890.10,"s":"a,{\\"}: ","e":[ ],"l":[1]}')
    expect(page.locator("#deadline")).to_have_text("none")
    expect(page.locator("#keys a")).to_have_text(["a"])
    laid_out = '{\n  "n": 12345678901234567890.10,\n  "s": "a,{\\"}: ",\n  "e": [],\n  "l": [\n    1\n  ]\n}'
    assert page.text_content("#value") == laid_out
    page.check("#raw")
    assert page.text_content("#value") == stored
    db.touch("json/a", 86400)
    in_kolkata = datetime.fromtimestamp(db.get("json/a").expires_at, timezone(timedelta(hours=5.5)))
    expect(page.locator("#deadline")).to_have_text(f"{in_kolkata:%Y-%m-%d %H:%M:%S}")
    db.delete("json/a")
    expect(page.locator("#absent")).to_have_text("This key is absent.")


def test_a_long_value_can_be_read_to_its_end(node, db, visit):
    db.put("long/text", "a line of text\n" * 5000 + "the end")
    db.put("long/binary", b"\xff" * 8000 + b"the end")
    page = visit(node)
    for key in ("long/text", "long/binary"):
        submit(page, "#key", key)
        expect(page.locator("#version")).to_contain_text(str(db.get(key).version))
        assert page.text_content("#value").endswith("…")
        page.click("#show-all")
        expect(page.locator("#show-all")).to_be_hidden()
        assert page.text_content("#value").endswith("the end")


def test_on_a_phone_a_tapped_key_and_a_refusal_come_into_view(node, db, visit):
    store(node, {b"phone/%02d" % number: b"line\n" * 60 for number in range(40)})
    page = visit(node, "#/keys?prefix=phone/")
    page.set_viewport_size(PHONE)
    for _ in range(2):  # The second time, it is open already.
        choose(page, "03")
        expect(page.locator("#value")).to_be_in_viewport(ratio=1)
    page.click("#edit")
    db.put("phone/03", "another's\n" * 60)
    page.click("#save")
    expect(page.locator("#outcome")).to_contain_text("Nothing was saved")
    expect(page.locator("#outcome")).to_be_in_viewport(ratio=0.99)
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]


def test_focus_and_selections_outlast_actions_and_polls(node, db, visit):
    store(node, {b"focus/b": b"one", b"focus/dir/c": b""})
    page = visit(node, "#/keys?prefix=focus/")
    link = page.locator("#keys").get_by_role("link", name="b", exact=True)
    link.press("Enter")
    expect(page.locator("#value")).to_have_text("one")
    page.evaluate("getSelection().selectAllChildren(document.querySelector('#value'))")
    db.put("focus/a", "")
    expect(page.locator("#keys a")).to_have_text(["a", "b", "dir/"])
    after_polls(page, "cluster")
    expect(link).to_be_focused()
    assert page.evaluate("String(getSelection())") == "one"

    for button in ("#cancel", "#save"):
        page.press("#edit", "Enter")
        expect(page.locator("#draft")).to_be_focused()
        page.press(button, "Enter")
        expect(page.locator("#edit")).to_be_focused()
    page.press("#delete", "Enter")
    expect(page.locator("#outcome")).to_have_text("Deleted.")
    expect(page.locator("#edit")).to_be_focused()
    page.locator("#keys .folder").press("Enter")
    expect(page.locator("#keys a")).to_have_text(["c"])
    page.keyboard.press("Tab")
    expect(page.locator("#keys a")).to_be_focused()

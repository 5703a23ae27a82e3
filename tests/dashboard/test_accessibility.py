"""Every view passes axe-core's checks, and fits the screen: wide and light, and narrow and dark."""

import json

import pytest
from playwright.sync_api import expect

from tests.dashboard.steps import ADMIN, AXE, DESK, IN_A_BROWSER, PHONE, sign_in, store

pytestmark = [*IN_A_BROWSER, pytest.mark.skipif(not AXE.exists(), reason="needs `make node-packages`")]

CHECK = """async () => (await axe.run({ resultTypes: ["violations"] })).violations.flatMap(
  ({ id, nodes }) => nodes.map(({ html, failureSummary }) => `${id}: ${html}: ${failureSummary}`))"""
NO_MAJORITY = {"error": {"code": "unavailable", "message": "no majority answered"}}


@pytest.mark.parametrize(("size", "scheme"), [(DESK, "light"), (PHONE, "dark")], ids=["desk", "phone"])
def test_every_view_is_accessible_and_fits(guarded, visit, size, scheme):
    key = f"{scheme}/" + "long" * 30
    for number in range(2):
        store(guarded, {key.encode(): b'{"a": %d}' % number, f"{scheme}/folder/a".encode(): b""})
    quotas = json.dumps({"quotas": [{"prefix": f"{scheme}/", "bytes": 160}]}).encode()
    assert guarded.request("PATCH", "/v1/settings", quotas).status == 200
    page = visit(guarded, "#/")
    page.set_viewport_size(size)
    page.emulate_media(color_scheme=scheme)
    page.evaluate(AXE.read_text())
    # A page that is redrawn under the check might be judged half old and half new.
    answer = guarded.get("/v1/cluster?activity=true")
    page.route("**/v1/cluster?*", lambda route: route.fulfill(json=answer))

    def check(*selectors):
        for selector in selectors:
            expect(page.locator(selector).first).to_be_visible()
        assert page.evaluate(CHECK) == []
        assert page.evaluate("document.documentElement.scrollWidth") == size["width"]

    sign_in(page, "wrong")
    check("#refusal")
    sign_in(page, ADMIN)
    check("#ring")
    page.click("#usage-tab")
    check("#prefixes", "#quotas .bar")
    page.goto(f"{guarded.url}/#/keys?key={key}&history")
    page.locator("#changes a").last.click()
    check("#restore", "#difference", "#keys a")
    page.click("#restore")
    page.select_option("#expiry", "after")
    check("#restore-difference", "#ttl")
    page.click("#cancel")

    page.route("**/v1/range?*", lambda route: route.fulfill(status=503, json=NO_MAJORITY))
    page.click("#now")
    page.click("#new")
    page.click("#save")
    answer["nodes"].append(
        answer["nodes"][0] | {"id": "b", "address": "b", "state": "down", "position": None}
    )
    answer["slices"][0]["voters"].append("b")
    answer |= {"health": "unavailable", "notes": ["There is no majority. " * 30]}
    check("#status button", "#listing-trouble", "#outcome.bad")
    page.click("#cluster-tab")
    page.click("#status button")
    check("#status.open", "#nodes .badge.down")

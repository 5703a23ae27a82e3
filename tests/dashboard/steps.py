"""What the dashboard's tests do to nodes and pages."""

import base64
import json
import re
import shutil
from pathlib import Path

import pytest

from loadtests.harness.cluster import wait_for

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
AXE = Path(__file__).parents[2] / ".venv/node/node_modules/axe-core/axe.min.js"
MARKUP = "<script>document.title='run'</script><img src=x onerror=\"document.title='run'\">"
ADMIN = "admin-" + "a" * 32
PHONE, DESK = {"width": 390, "height": 700}, {"width": 1280, "height": 800}
IN_A_BROWSER = [pytest.mark.slow, pytest.mark.skipif(not CHROMIUM, reason="chromium is not on the PATH")]


def found(cluster):
    """A first node, without the three seconds for which one that has nobody to join listens."""
    address = cluster.free_address()
    node = cluster.add(address=address, join=[address], wait=False)
    node.wait_ready("/healthz")
    wait_for(lambda: node.request("POST", "/v1/init").status in (200, 412), "the cluster to be founded")
    node.wait_ready()
    return node


def grow(cluster, count):
    for node in [cluster.add(wait=False, join=[cluster.nodes[0].address]) for _ in range(count)]:
        node.wait_ready()
    cluster.wait_settled()


def store(node, items):
    ops = [
        {
            "op": "put",
            "key_base64": base64.b64encode(k).decode(),
            "value_base64": base64.b64encode(v).decode(),
        }
        for k, v in items.items()
    ]

    def stored():
        answer = node.request("POST", "/v1/batch", json.dumps({"ops": ops}).encode())
        return answer.status == 200 and all(each["status"] < 300 for each in answer.json()["results"])

    wait_for(stored, "the keys to be stored")


def make_token(node, name, **roles):
    """Its secret. A role's value is its prefix."""
    grants = [{"prefix": prefix, "role": role} for role, prefix in roles.items()]
    body = json.dumps({"name": name, "grants": grants}).encode()
    return node.request("POST", "/v1/tokens", body).json()["secret"]


def submit(page, field, text):
    page.fill(field, text)
    page.press(field, "Enter")


def choose(page, name):
    page.locator("#keys").get_by_role("link", name=name, exact=True).click()


def save(page, text=None, button="#save"):
    if text is not None:
        page.fill("#draft", text)
    page.click(button)


def after_polls(page, path):
    """Returns once the page has drawn a new answer from `path`: it asks again only after that."""
    for _ in range(3):
        with page.expect_request(re.compile(f"/v1/{path}")):
            pass


def alter_cluster(page, change):
    """From now on the page gets the cluster view as `change` leaves it: for states that are brief or rare."""
    node_url = page.url.partition("/#")[0].rstrip("/")
    answer = page.request.get(f"{node_url}/v1/cluster?activity=true").json()
    change(answer)
    page.route("**/v1/cluster?*", lambda route: route.fulfill(json=answer))


# These work in Firefox too.


def texts(page, selector):
    return page.evaluate("(css) => [...document.querySelectorAll(css)].map((e) => e.textContent)", selector)


def shows(page, selector, *patterns):
    """Waits until `selector` finds an element for each pattern, whose whole text matches it."""

    def matches():
        found = texts(page, selector)
        return len(found) == len(patterns) and all(map(re.fullmatch, patterns, found))

    try:
        wait_for(matches, selector)
    except TimeoutError:
        pytest.fail(f"{selector} shows {texts(page, selector)}, and not {patterns}")


def sign_in(page, secret):
    page.fill("#token", secret)
    page.click("#sign-in button")

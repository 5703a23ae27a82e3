"""Real browsers, and real nodes to serve them the dashboard."""

from contextlib import closing

import pytest
from playwright.sync_api import expect, sync_playwright

from kvstore import Client
from loadtests.harness.cluster import Cluster
from tests.dashboard.firefox import FIREFOX, running_firefox
from tests.dashboard.steps import ADMIN, CHROMIUM, DESK, found, sign_in

PATIENCE_MS = 60_000
#: The page's pauses take an eighth of their time. Its timeouts are longer, and stay.
HURRY = """{
  const later = setTimeout;
  window.setTimeout = (action, ms) => later(action, ms <= 10000 ? ms / 8 : ms);
}"""
ARGUMENTS = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]

expect.set_options(timeout=PATIENCE_MS)


@pytest.fixture(scope="module")
def browser():
    """Not for longer, since Playwright's event loop would be in the way of asynchronous tests."""
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=ARGUMENTS)


@pytest.fixture
def visit(browser):
    """Opens a node's dashboard. The test fails on a script error, a policy violation or a foreign request."""
    problems = []
    with closing(browser.new_context(viewport=DESK, timezone_id="Asia/Kolkata")) as context:
        context.set_default_timeout(PATIENCE_MS)
        context.add_init_script(HURRY)

        def visit(node, place="#/keys", token=None):
            def answer(dialog):
                page.questions.append(dialog.message)
                dialog.accept() if page.agrees else dialog.dismiss()

            page = context.new_page()
            page.on("pageerror", problems.append)
            page.on("console", lambda line: "Security Policy" in line.text and problems.append(line.text))
            page.on("request", lambda asked: asked.url.startswith(node.url) or problems.append(asked.url))
            page.on("dialog", answer)
            page.agrees, page.questions = True, []
            page.goto(f"{node.url}/{place}")
            if token:
                sign_in(page, token)
            return page

        yield visit
        for page in context.pages:
            page.unroute_all(behavior="ignoreErrors")
    assert not problems


@pytest.fixture(scope="module")
def firefox(tmp_path_factory):
    if not FIREFOX:
        pytest.skip("firefox-esr is not on the PATH")
    with running_firefox(tmp_path_factory.mktemp("firefox")) as firefox:
        yield firefox


@pytest.fixture(params=["chromium", "firefox"])
def visit_in_each(request):
    """As `visit`, in each browser. The page has only the methods of `Firefox`."""
    if request.param == "chromium":
        yield request.getfixturevalue("visit")
        return
    firefox = request.getfixturevalue("firefox")

    def visit(node, place="#/keys", token=None):
        firefox.goto(f"{node.url}/{place}")
        if token:
            sign_in(firefox, token)
        return firefox

    yield visit
    firefox.evaluate("() => sessionStorage.clear()")
    firefox.goto("about:blank")


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    """A healthy cluster of one. Keep to a prefix of your own."""
    with Cluster(tmp_path_factory.mktemp("alone"), "--replicas", "1", "--request-timeout", "12s") as cluster:
        yield found(cluster)


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    """The same, with tokens."""
    directory = tmp_path_factory.mktemp("guarded")
    (tokens := directory / "tokens.toml").write_text(
        f'[[token]]\nname = "admin"\nsecret = "{ADMIN}"\nrole = "admin"\n'
    )
    flags = "--replicas", "1", "--request-timeout", "12s", "--tokens-file", str(tokens)
    with Cluster(directory, *flags, token=ADMIN) as cluster:
        yield found(cluster)


@pytest.fixture
def db(node):
    with Client([node.url], timeout=60) as db:
        yield db

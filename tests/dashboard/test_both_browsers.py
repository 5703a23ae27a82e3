"""An outage and a revoked token, in Chromium and in Firefox."""

import json
import secrets

import pytest

from loadtests.harness.cluster import Cluster, wait_for
from tests.dashboard.steps import IN_A_BROWSER, found, grow, make_token, shows, sign_in, store, texts

pytestmark = IN_A_BROWSER


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    flags = "--request-timeout", "1s", "--replace-after", "1h"
    with Cluster(tmp_path_factory.mktemp("outage"), *flags) as cluster:
        first = found(cluster)
        grow(cluster, 2)
        store(first, {b"city/berlin": b"3.7M"})
        yield cluster


@pytest.fixture
def survivor(cluster):
    """The one node of three that runs."""
    for node in cluster.nodes[1:]:
        node.kill()
    return cluster.nodes[0]


def test_a_page_opened_in_an_outage_draws_the_dead_nodes(survivor, visit_in_each):
    page = visit_in_each(survivor, "#/")
    shows(page, "#health", "Unavailable")
    shows(page, "#ring .arc.down", ".*: down", ".*: down")
    shows(page, "#ring .arc.up", f"{survivor.address}: up")
    shows(page, "#ring .centre", "1 of 3 nodes up", "3 segments")
    shows(page, "#moves", "1 without a majority")
    shows(page, "#slices .state", "no majority")


def test_batches_that_fail_for_want_of_a_majority_count(survivor, visit_in_each):
    def failed():
        return sum(count for name, count in survivor.metrics().items() if "failed_batch_operations" in name)

    def is_shown():
        before, ops = failed(), [{"op": "put", "key": f"refused/{n}", "value": ""} for n in range(50)]
        answer = survivor.request("POST", "/v1/batch", json.dumps({"ops": ops}).encode())
        assert answer.status == 200 and failed() >= before + 50
        rate, remark = texts(page, "#requests-now .failed, #requests .remark")
        return rate != "0 failed" and remark.endswith("failed operations a second in batches")

    page = visit_in_each(survivor, "#/")
    shows(page, "#health", "Unavailable")
    wait_for(is_shown, "the failures to show")


def test_keys_that_were_opened_in_an_outage_recover_with_it(cluster, survivor, visit_in_each):
    page = visit_in_each(survivor, "#/keys?key=city/berlin")
    shows(page, "#listing-trouble, #key-trouble", ".+", ".+")
    for node in cluster.nodes[1:]:
        node.start(wait=False)
    shows(page, "#keys a", "berlin")
    shows(page, "#value", "3.7M")
    shows(page, "#listing-trouble, #key-trouble")


def test_the_next_token_sees_nothing_of_a_revoked_one(guarded, visit_in_each):
    store(guarded, {b"payroll/ceo": b"a million", b"shop/tea": b"green"})
    name = secrets.token_hex(4)
    first = make_token(guarded, f"first-{name}", write="payroll/")
    second = make_token(guarded, f"second-{name}", write="shop/")
    page = visit_in_each(guarded, "#/keys?key=payroll/ceo&history", first)
    shows(page, "#value", "a million")
    page.click("#edit")
    page.fill("#draft", "two million")
    assert guarded.request("DELETE", f"/v1/tokens/first-{name}").status == 200
    shows(page, "#health", "Signed out")
    shows(page, "#panel, #keys")
    sign_in(page, second)
    shows(page, "#keys a", "shop/")
    everything = page.evaluate(
        "() => [location.href, document.body.innerHTML, JSON.stringify(sessionStorage),"
        "...[...document.querySelectorAll('input, textarea')].map((field) => field.value)].join()"
    )
    assert "million" not in everything and "payroll" not in everything

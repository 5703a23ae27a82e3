"""What users rely on, against each release's record; and that each kind of loss is noticed."""

from copy import deepcopy
from dataclasses import replace

import click
import pytest

import kvstore
from kvstore_api.cli import COMMANDS
from kvstore_api.config import OPTIONS
from kvstore_api.http.openapi import document
from kvstore_api.http.router import ROUTES
from kvstore_api.server import Server
from kvstore_api.tokens import TokenRole
from loadtests.harness.release import COMMITS, LAST
from tests.compatibility import surface
from tests.compatibility.record import read


@pytest.mark.parametrize("version", COMMITS)
async def test_nothing_that_was_released_has_gone_away(version):
    assert surface.losses(read(version, "surface"), await surface.describe()) == []


async def test_losses_are_noticed_in_every_part_of_the_product(monkeypatch):
    monkeypatch.setattr(kvstore, "__all__", [name for name in kvstore.__all__ if name != "Event"])
    monkeypatch.setattr(kvstore, "TooLarge", type("TooLarge", (kvstore.Error,), {}))
    monkeypatch.delattr(kvstore.Client, "count")
    monkeypatch.delitem(COMMANDS, "watch")
    monkeypatch.setattr(surface, "OPTIONS", OPTIONS.keys() - {"quota"})
    monkeypatch.delitem(ROUTES["/v1/range"], "DELETE")
    put = replace(ROUTES["/v1/kv/"]["PUT"], parameters=(), role=TokenRole.ADMIN)
    monkeypatch.setitem(ROUTES["/v1/kv/"], "PUT", put)
    monkeypatch.setattr(Server, "_gauges", lambda self, links: {})
    assert set(surface.losses(read(LAST, "surface"), await surface.describe())) >= {
        "python Event is gone",
        "python TooLarge lost: is a BadRequest",
        "python Client.count is gone",
        "command kvstore watch is gone",
        "config keys lost: quota",
        "route DELETE /v1/range is gone",
        "route PUT /v1/kv/ lost: ?ttl",
        "route PUT /v1/kv/ now needs role admin",
        "metrics lost: kvstore_watches gauge",
    }


@pytest.mark.parametrize(
    ("method", "loss"),
    [
        (lambda self, key, limit=1, more=2, *, stale=False, new=None: None, None),
        (lambda self, key=None, limit=1, stale=False: None, None),
        (lambda self, key, limit=1: None, "lost: stale by name"),
        (lambda self, name, limit=1, *, stale=False: None, "lost: key at 1"),
        (lambda self, key, more=2, limit=1, *, stale=False: None, "lost: limit at 2"),
        (lambda self, key, *, limit=1, stale=False: None, "lost: limit at 2"),
        (lambda self, key, limit, *, stale=False: None, "now needs limit"),
        (lambda self, key, limit=1, *, stale=False, new: None, "now needs new"),
    ],
)
def test_a_method_must_take_every_call_that_it_took(method, loss):
    def described(get):
        return dict(surface.of_class("C", type("C", (), {"get": get})))

    losses = surface.losses(described(lambda self, key, limit=1, *, stale=False: None), described(method))
    assert losses[:1] == ([f"python C.get {loss}"] if loss else [])


@pytest.mark.parametrize(
    ("parameters", "loss"),
    [
        ([click.Argument(["renamed"]), click.Option(["-n", "--limit"]), click.Option(["--new"])], None),
        ([click.Option(["-n", "--limit"])], "lost: argument 1"),
        ([click.Argument(["key"]), click.Option(["--limit"])], "lost: -n VALUE"),
        ([click.Argument(["key"]), click.Option(["-n", "--limit"], is_flag=True)], "lost: -n VALUE"),
        ([click.Argument(["key"]), click.Option(["-n", "--limit"], required=True)], "now needs --limit"),
    ],
)
def test_a_command_must_take_every_line_that_it_took(parameters, loss):
    def described(*params):
        return dict(surface.of_command("c", click.Command("c", params=list(params))))

    released = described(click.Argument(["key"]), click.Option(["-n", "--limit"]))
    assert surface.losses(released, described(*parameters))[:1] == ([f"command c {loss}"] if loss else [])


def test_answers_keep_their_fields_and_requests_need_no_more():
    changed = deepcopy(document())
    schemas = changed["components"]["schemas"]
    del schemas["Node"]["properties"]["weight"]
    schemas["Count"]["required"].remove("bytes")
    schemas["Put"]["required"].append("ttl")
    changed["paths"]["/v1/kv/{key}"]["delete"]["parameters"] = []
    assert set(surface.losses(dict(surface.of_openapi(document())), dict(surface.of_openapi(changed)))) >= {
        "schema Node lost: .weight: number",
        "schema Count lost: always .bytes",
        "schema Put now needs .ttl",
        "openapi DELETE /v1/kv/{key} lost: header If-Match",
    }

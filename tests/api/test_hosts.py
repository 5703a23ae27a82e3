"""What a node asks of the host that it runs on, and of the libraries there."""

import errno
import re
import socket
import tomllib
from pathlib import Path

import aiohttp
import pytest
from packaging.requirements import Requirement

from kvstore_api import addresses
from kvstore_api.textfile import ConfigError

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("call", "error", "expected"),
    [
        ("create_server", OSError(errno.EADDRINUSE, "busy"), addresses.AddressUnavailable),
        ("create_server", OSError(errno.EADDRNOTAVAIL, "not up"), addresses.AddressUnavailable),
        ("getaddrinfo", socket.gaierror(socket.EAI_AGAIN, "no answer"), addresses.AddressUnavailable),
        ("getaddrinfo", socket.gaierror(socket.EAI_NONAME, "no such name"), addresses.AddressUnavailable),
        ("create_server", OSError(errno.EACCES, "a low port"), ConfigError),
    ],
)
def test_an_address_that_may_come_later_is_no_mistake_in_the_options(monkeypatch, call, error, expected):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(socket, call, fail)
    with pytest.raises(expected, match=error.strerror):
        addresses.listen("127.0.0.1:0", False)


def test_the_unit_keeps_to_the_systemd_that_it_names():
    unit = (ROOT / "config/kvstore.service").read_text()
    assert "systemd 247" in unit and "%d" not in unit
    assert re.search(r"^ExecStart=.* --secret-file \$\{CREDENTIALS_DIRECTORY\}/secret$", unit, re.MULTILINE)


def test_the_template_unit_differs_only_in_what_each_instance_needs_for_itself():
    plain, template = ((ROOT / f"config/kvstore{at}.service").read_text().splitlines() for at in ("", "@"))
    own = dict(line.split("=", 1) for line in template if line not in plain and not line.startswith("#"))
    assert list(own) == ["Description", "ExecStart", "StateDirectory"]
    assert len(set(plain) - set(template)) == 3
    assert own["ExecStart"].endswith(f"0.0.0.0:%i --data-dir /var/lib/{own['StateDirectory']} --zone %H")


def test_aiohttp_is_pinned_to_the_series_that_is_tested():
    needs = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    allowed = next(need.specifier for need in needs if need.name == "aiohttp")
    major, minor, *_ = aiohttp.__version__.split(".")
    assert aiohttp.__version__ in allowed
    assert "3.14.3" not in allowed and f"{major}.{int(minor) + 1}" not in allowed

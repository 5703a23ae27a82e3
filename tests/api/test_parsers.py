"""Nothing that a request carries may take more than linear time."""

import subprocess
import sys
from contextlib import suppress

import pytest

from kvstore.operations import Failure
from kvstore_api.http import parameters
from loadtests import fuzz


def test_a_ttl_of_very_many_digits_is_refused_without_backtracking():
    """Backtracking would take days, and cannot be interrupted, so it has a process of its own."""
    script = "from kvstore_api.http.parameters import ttl_us; ttl_us(b'1' * 5_000_000 + b'x')"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert "ttl should be a number" in result.stderr


def test_a_ttl_is_a_plain_decimal_number():
    written = [b"2", b"2.", b"2.0", b".2e1", b"20E-1", b"02"]
    assert {parameters.ttl_us(text) for text in written} == {2_000_000}
    for text in (b"", b".", b"1e", b"1..", b"+1", b"1_0", b"inf", b" 1"):
        with pytest.raises(Failure):
            parameters.ttl_us(text)


@pytest.mark.parametrize("parse", fuzz.PARSERS)
def test_the_fuzzer_still_reaches_each_parser(parse):
    """It calls private parts, and must not rot unseen. Its own runs are too long for the suite."""
    accepted = []
    for seed in fuzz.PARSERS[parse]:
        with suppress(Failure):
            parse(seed)
            accepted.append(seed)
    assert accepted

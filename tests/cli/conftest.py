import uuid

import pytest
from click.testing import CliRunner

from kvstore import Client
from kvstore_api.cli import main


@pytest.fixture
def kv(shared_cluster):
    """Runs a command in this process, as in a pipe, and checks its exit status."""

    def run(*arguments, status=0, input=None, endpoint=shared_cluster.urls[0]):
        variables = {"KVSTORE_ENDPOINT": endpoint, "KVSTORE_DISCOVER": "false"}
        result = CliRunner().invoke(main, list(map(str, arguments)), input, variables, catch_exceptions=False)
        assert result.exit_code == status, result.output
        if status in (1, 3):
            assert result.stderr.startswith("Error: ") and result.stderr.count("\n") == 1
        return result

    return run


@pytest.fixture
def db(shared_cluster):
    with Client(shared_cluster.urls, discover=False) as db:
        yield db


@pytest.fixture
def p():
    """A prefix of the test's own."""
    return f"{uuid.uuid4().hex[:12]}/"

import os
import subprocess
import sys

import pytest

from kvstore_api.http.openapi import document
from kvstore_api.http.router import ROUTES


def test_the_document_has_the_routes_and_parameters_of_the_router():
    documented = {
        (path.partition("{")[0], method.upper()): (
            {parameter["name"] for parameter in operation["parameters"] if parameter["in"] == "query"},
            bool(operation["security"]),
        )
        for path, operations in document()["paths"].items()
        for method, operation in operations.items()
    }
    assert documented == {
        (path, name): (set(route.parameters), route.role is not None)
        for path, methods in ROUTES.items()
        for method, route in methods.items()
        for name in ([method, "HEAD"] if route.head else [method])
    }


@pytest.mark.slow
def test_schemathesis_finds_no_departure_from_the_document(make_cluster, tmp_path):
    node = make_cluster().start(1).nodes[0]
    (tmp_path / "schemathesis.toml").write_text(
        "[checks.negative_data_rejection]\nexpected-statuses = [400, 404, 405, 413, 414, 421]\n"
        # With a random id, most requests would get no further than the 421.
        f'[parameters]\n"header.Kvstore-Cluster" = "{node.get("/v1/status")["cluster_id"]}"'
    )
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{node.url}/openapi.json", "--seed", "1"]
    command += ["--max-examples", os.environ.get("SCHEMATHESIS_EXAMPLES", "10"), "--phases", "fuzzing"]
    command += ["--exclude-path-regex", "^/v1/(watch|locks)"]  # They may wait for as long as it asks.
    # A schema cannot say that start is at most end, or which cursors are real.
    command += ["--checks", "all", "--exclude-checks", "positive_data_acceptance", "--no-color"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stdout[-6000:] + result.stderr

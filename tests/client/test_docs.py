"""The examples in the docs, run as they are printed, but for the endpoint."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from loadtests.harness.cluster import Cluster

DOCS = Path(__file__).parents[2] / "docs"


def examples(page, language):
    blocks = re.findall(rf"^```{language}\n(.*?)^```", (DOCS / page).read_text(), re.MULTILINE | re.DOTALL)
    assert blocks
    return "\n".join(blocks)


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("docs")) as cluster:
        yield cluster.start(1).urls[0]


@pytest.mark.parametrize("page", ["../README.md", "python.md", "recipes.md", "layers.md"])
def test_python_examples(page, url):
    source = examples(page, "python").replace("http://127.0.0.1:7400", url)
    done = subprocess.run([sys.executable, "-c", source], capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")


def test_shell_examples(url, tmp_path):
    (tmp_path / "example.jsonl").write_text(examples("command-line.md", "json"))
    script = f'kvstore() {{ "$PYTHON" -m kvstore_api "$@"; }}\n{examples("command-line.md", "sh")}'
    done = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", script + "kvstore import example.jsonl"],
        cwd=tmp_path,
        env=os.environ | {"KVSTORE_ENDPOINT": url, "PYTHON": sys.executable},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr

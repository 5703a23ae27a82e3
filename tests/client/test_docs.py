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


def run_python(page, url):
    source = examples(page, "python").replace("http://127.0.0.1:7400", url)
    done = subprocess.run([sys.executable, "-c", source], capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")


def run_shell(script, url, directory):
    script = re.sub(r"http://127.0.0.1:740\d", url, script).replace("/tmp/", "")
    commands = 'kvstore() { "$PYTHON" -m kvstore_api "$@"; }; curl() { command curl -sf --noproxy "*" "$@"; }'
    done = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", f"{commands}\n{script}"],
        cwd=directory,
        env=os.environ | {"KVSTORE_ENDPOINT": url, "PYTHON": sys.executable},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("page", ["../README", "python", "recipes", "locks", "key-layers"])
def test_python_examples(page, url):
    run_python(f"{page}.md", url)


def test_shell_examples(url, tmp_path):
    (tmp_path / "example.jsonl").write_text(examples("import-export.md", "json"))
    script = "".join(
        examples(f"{page}.md", "sh") for page in ("command-line", "locks", "import-export", "past", "backups")
    )
    run_shell(script + "kvstore import example.jsonl", url, tmp_path)


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    with Cluster(tmp_path) as cluster:
        url = cluster.start(1).urls[0]
        output = run_shell(examples("tutorial.md", "sh").replace(" 100000 ", " 100 "), url, tmp_path)
        assert b"put\tcity/rome" in output and b"account/bob\t30" in output and output.endswith(b"3.7M")
        run_python("tutorial.md", url)


def test_links_lead_somewhere():
    broken = []
    for page in [*DOCS.glob("*.md"), *DOCS.parent.glob("*.md"), DOCS.parent / "loadtests/README.md"]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
            target = page.parent / path if path else page
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor and target.exists() else []
            anchors = [re.sub(r"[^\w -]", "", each).replace(" ", "-").lower() for each in headings]
            if not target.exists() or anchor not in ["", *anchors]:
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []

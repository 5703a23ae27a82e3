"""The manual's page for other languages, with the packages that `make node-packages` installs."""

import subprocess
from pathlib import Path

import pytest

from kvstore import Client
from loadtests.harness.cluster import wait_for
from tests.client.test_docs import examples

PACKAGES = Path(__file__).parents[2] / ".venv" / "node" / "node_modules"
TYPES = """
import type { components } from "./kvstore.js";
type S = components["schemas"];
// @ts-expect-error
export const keyless: S["Batch"] = { ops: [{ op: "put", value: "" }] };
// @ts-expect-error
export const valueless: S["Batch"] = { ops: [{ op: "put", key: "a" }] };
export const binary: S["Batch"] = { ops: [{ op: "put", key_base64: "/w==", value: "" }, { op: "range" }] };
export const versions = (each: S["Result"]): number[] =>
  (each.items ?? []).map((i) => ("version" in i ? i.version : 0));
export const version = (event: S["Event"]): number => (event.event === "put" ? event.data.version : 0);
// @ts-expect-error
export const untyped = (event: S["PutEvent"]): string => event.data.version;
"""


@pytest.mark.slow
@pytest.mark.skipif(not PACKAGES.exists(), reason="needs `make node-packages`")
def test_the_program_compiles_strictly_and_outlives_a_node(make_cluster, tmp_path):
    cluster = make_cluster().start(3)
    (tmp_path / "node_modules").symlink_to(PACKAGES)
    (tmp_path / "service.mts").write_text(examples("other-languages.md", "ts"))
    (tmp_path / "types.mts").write_text(TYPES)
    (tmp_path / "openapi.json").write_bytes(cluster.nodes[0].request("GET", "/openapi.json").body)
    for command in examples("other-languages.md", "sh").splitlines()[2:4]:
        words = ["npx", "--no", "--", *command.split()[1:], *["types.mts"] * ("tsc" in command)]
        done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=200)
        assert done.returncode == 0, done.stdout + done.stderr
    with Client(cluster.urls[1:]) as db, db.lock("election", ttl=60) as python:
        command = ["node", "service.mjs", *cluster.urls]
        with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as program:
            try:
                wait_for(lambda: db.count(prefix="election/.queue/") == 2, "it to queue")
                assert db.get("services/worker/1").expires_at and not db.get("leader")
                python.release()
                wait_for(lambda: db.get("leader"), "it to lead")
                db.put("jobs/1", "")
                cluster.nodes[0].kill()
                db.delete("jobs/1")
                db.put("jobs/stop", "")
                printed = program.communicate(timeout=90)[0].splitlines()
            finally:
                program.kill()
        assert printed == ["registered", "leading", "put jobs/1", "delete jobs/1", "put jobs/stop"]
        assert (program.returncode, db.count(prefix="election/.queue/")) == (0, 0)

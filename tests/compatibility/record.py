"""Write the last release's folder of `released/`. Once a release."""

import json
import subprocess
from pathlib import Path

import click

from loadtests.harness.release import COMMITS, LAST, installed, venvs_option
from tests.compatibility import killed_cluster, killed_node
from tests.compatibility.directories import RELEASED

_COLUMNS = 110


def read(version: str, name: str):
    return json.loads((RELEASED / version / f"{name}.json").read_text())


def _readable(value, indent: str = "", taken: int = 0) -> str:
    """JSON in which whatever fits on a line has one."""
    line, inner = json.dumps(value), indent + "  "
    if len(indent) + taken + len(line) < _COLUMNS or not isinstance(value, dict | list):
        return line
    if isinstance(value, list):
        return "[\n" + ",\n".join(inner + _readable(part, inner) for part in value) + f"\n{indent}]"
    rows = (
        f"{inner}{json.dumps(key)}: {_readable(part, inner, len(key) + 4)}" for key, part in value.items()
    )
    return "{\n" + ",\n".join(rows) + f"\n{indent}}}"


@click.command(help=__doc__)
@click.option("--cluster-of", type=click.Choice(list(COMMITS)), help="Record only this release's cluster.")
@venvs_option
def main(cluster_of: str | None, venvs: Path | None) -> None:
    with installed(cluster_of or LAST, venvs) as release:
        folder = RELEASED / release.version
        folder.mkdir(exist_ok=True)
        records = {"cluster": killed_cluster.record(release, folder)}
        if not cluster_of:
            records["answers"] = killed_node.record(release, folder)
            for name in ("surface", "shapes"):
                command = release.command(f"tests.compatibility.{name}")
                records[name] = json.loads(subprocess.check_output(command))
    for name, record in records.items():
        (folder / f"{name}.json").write_text(_readable(record) + "\n")


if __name__ == "__main__":
    main()

"""Write `released/` anew from the release that `loadtests/harness/release.py` names. Once a release."""

import json
import subprocess
from pathlib import Path

import click

from loadtests.harness.release import installed, venv_option
from tests.compatibility import killed_node

RELEASED = Path(__file__).parent / "released"
_COLUMNS = 110


def read(name: str):
    return json.loads((RELEASED / f"{name}.json").read_text())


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
@venv_option
def main(venv: Path | None) -> None:
    with installed(venv) as release:
        records = {
            name: json.loads(subprocess.check_output(release.command(f"tests.compatibility.{name}")))
            for name in ("surface", "shapes")
        }
        records["answers"] = killed_node.record(release, RELEASED)
    for name, record in records.items():
        (RELEASED / f"{name}.json").write_text(_readable(record) + "\n")


if __name__ == "__main__":
    main()

"""The last release, installed from this repository's history into an environment of its own."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

#: Change it with each release, and then run `python -m tests.compatibility.record`.
COMMIT = "ffa1343"
_ROOT = Path(__file__).resolve().parents[2]

venv_option = click.option(
    "--venv",
    type=click.Path(file_okay=False, path_type=Path),
    help="Install the release here and keep it, or use the one that is here.",
)


class Release:
    def __init__(self, venv: Path) -> None:
        self.venv = venv
        # Isolated, or the working directory and PYTHONPATH would put today's code in the release's place.
        self.python = [str(venv / "bin" / "python"), "-I"]
        #: Its `kvstore` command.
        self.program = [*self.python, "-m", "kvstore_api"]

    def command(self, module: str) -> list[str]:
        """The command that runs a module of this checkout, in which `import kvstore` gives the release."""
        run = f"runpy.run_module({module!r}, run_name='__main__')"
        return [*self.python, "-c", f"import runpy, sys; sys.path.append({str(_ROOT)!r}); {run}"]


@contextmanager
def installed(venv: Path | None = None) -> Iterator[Release]:
    """The release, in `venv` or else in an environment that ends with the block."""
    with tempfile.TemporaryDirectory(prefix="kvstore-release-") as scratch:
        venv = (venv or Path(scratch, "venv")).absolute()
        if not (venv / "bin" / "kvstore").exists():
            source = Path(scratch, "source.tar.gz")
            _run("git", "-C", _ROOT, "archive", "--prefix=kvstore/", "--output", source, COMMIT)
            _run(sys.executable, "-m", "venv", venv)
            _run(*Release(venv).python, "-m", "pip", "install", "--quiet", source)
        yield Release(venv)


def _run(*command: str | Path) -> None:
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise click.ClickException(f"cannot install the release, commit {COMMIT}:\n{done.stderr[-2000:]}")

"""The releases, each installed from this repository's history into an environment of its own."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

#: Oldest first. Add each release, and then run `python -m tests.compatibility.record`.
COMMITS = {"0.1.0": "ffa1343", "0.2.0": "3255c8c"}
LAST = list(COMMITS)[-1]
_ROOT = Path(__file__).resolve().parents[2]

venvs_option = click.option(
    "--venvs",
    type=click.Path(file_okay=False, path_type=Path),
    help="Install the releases under this folder and keep them, or use those that are there.",
)


class Release:
    def __init__(self, version: str, venv: Path) -> None:
        self.version = version
        self.venv = venv
        #: And snapshots, locks, `add` and `touch`, which came with them.
        self.has_transactions = version != "0.1.0"
        # Isolated, or the working directory and PYTHONPATH would put today's code in the release's place.
        self.python = [str(venv / "bin" / "python"), "-I"]
        #: Its `kvstore` command.
        self.program = [*self.python, "-m", "kvstore_api"]

    def command(self, module: str) -> list[str]:
        """The command that runs a module of this checkout, in which `import kvstore` gives the release."""
        run = f"runpy.run_module({module!r}, run_name='__main__')"
        paths = [str(_ROOT), str(_ROOT / "api")]  # The second is for the simulator's checkers.
        return [*self.python, "-c", f"import runpy, sys; sys.path += {paths!r}; {run}"]


@contextmanager
def installed(version: str, venvs: Path | None = None) -> Iterator[Release]:
    """The release, under `venvs` or else in an environment that ends with the block."""
    with tempfile.TemporaryDirectory(prefix="kvstore-release-") as scratch:
        release = Release(version, Path(venvs or scratch, version).absolute())
        if not (release.venv / "bin" / "kvstore").exists():
            source = Path(scratch, "source.tar.gz")
            for command in (
                ["git", "-C", _ROOT, "archive", "--prefix=kvstore/", "--output", source, COMMITS[version]],
                [sys.executable, "-m", "venv", release.venv],
                [*release.python, "-m", "pip", "install", "--quiet", source],
            ):
                done = subprocess.run(command, capture_output=True, text=True)
                if done.returncode:
                    raise click.ClickException(f"cannot install release {version}:\n{done.stderr[-2000:]}")
        yield release


def under_commit(commit: str, directory: Path) -> list[str]:
    """A Python with this environment's packages and that commit's code, which is kept in `directory`."""
    archive = subprocess.run(["git", "-C", _ROOT, "archive", commit], capture_output=True)
    if archive.returncode:
        raise click.ClickException(archive.stderr.decode())
    source = directory / "source"
    source.mkdir()
    subprocess.run(["tar", "-xC", source], input=archive.stdout, check=True)
    return ["env", f"PYTHONPATH={source}:{source / 'api'}:{source / 'storage'}", sys.executable, "-P"]

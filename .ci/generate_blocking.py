"""Generates the SDK's blocking client from its async one. With `--check`, fails if it is stale.

unasync takes out `async` and `await`, and ruff tidies the result. Where the two clients really differ, the
source says so:

    await self._run(lease.take())  # async only
    # blocking only: self._run(lease.take())

The first kind of line is dropped, and the second becomes code.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import click
import unasync

CLIENT = Path(__file__).parents[1] / "kvstore" / "client"
MODULES = {"asynchronous": "blocking", "async_views": "blocking_views", "async_layers": "blocking_layers"}
CLASSES = ("Changes", "Client", "Lock", "Past", "Snapshot", "Space", "Spread", "Transaction", "Watch")
NAMES = (
    MODULES
    | {f"Async{name}": name for name in CLASSES}
    | {"async_driver": "blocking_driver", "AsyncDriver": "BlockingDriver"}
)
#: unasync replaces only single names, and none in a docstring.
PATTERNS = {
    r"(?m)^.*# async only\n": "",
    r"# blocking only: ": "",
    r"Awaitable\[(\w+)\]": r"\1",
    r" \| AsyncIterable\[[^]]*\]": "",
    r"The asyncio client": "The blocking client",
    r", from which `\w+\.py` is generated": "",
    r"`AsyncClient\.": "`Client.",
    r"n `async with` block": " `with` block",
    r"an async iterator": "an iterator",
    r"(Each|Another) task": r"\1 thread",
}


def generate(module: str) -> str:
    text = (CLIENT / f"{module}.py").read_text()
    for pattern, replacement in PATTERNS.items():
        text = re.sub(pattern, replacement, text)
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "module.py")
        path.write_text(text)
        unasync.unasync_files([str(path)], [unasync.Rule(directory, directory, NAMES)])
        text = f"# Generated from {module}.py by `make generate`. Do not edit.\n{path.read_text()}"
    for command in (["check", "--fix-only", "--select=I,F401"], ["format"]):
        ruff = [sys.executable, "-m", "ruff", *command, "--quiet", f"--stdin-filename={CLIENT / module}.py"]
        text = subprocess.check_output(ruff, input=text, text=True)
    return text


@click.command(help=__doc__)
@click.option("--check", is_flag=True, help="Write nothing.")
def main(check: bool) -> None:
    for source, target in MODULES.items():
        path, text = CLIENT / f"{target}.py", generate(source)
        if not check:
            path.write_text(text)
        elif path.read_text() != text:
            raise click.ClickException(f"{path.name} is stale: edit {source}.py, and run `make generate`")


if __name__ == "__main__":
    main()

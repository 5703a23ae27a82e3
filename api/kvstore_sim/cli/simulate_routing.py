"""`kvstore simulate routing`: measure the ring on virtual time."""

from __future__ import annotations

import gc
import json
import warnings
from pathlib import Path

import click
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.table import Table

from kvstore_sim.routing.measures import Figures, NotStable
from kvstore_sim.routing.run import FULL, MEASURES, QUICK, Row, Step, rows, steps

_SYSTEM_WORDS = Path("/usr/share/dict/words")


@click.command()
@click.option("--full", is_flag=True, help="Rings of up to 10,000 nodes. Takes about half an hour and 4 GB.")
@click.option("--only", type=click.Choice(MEASURES), multiple=True, help="Run this measure. May be repeated.")
@click.option("--seed", type=int, default=1, show_default=True, help="The same seed gives the same figures.")
@click.option(
    "--words",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help=f"Dictionary keys, one a line.  [default: {_SYSTEM_WORDS}]",
)
@click.option("--json", "as_json", is_flag=True, help="Print every figure as JSON instead of the table.")
def routing(full: bool, only: tuple[str, ...], seed: int, words: Path | None, as_json: bool) -> None:
    """Measure hops, latency, repair and upkeep of the real ring code. Exits with 1 if a target is missed."""
    dictionary = _read_words(words) if not only or "routes" in only else []
    plan = [
        step
        for step in steps(FULL if full else QUICK, seed, dictionary)
        if step.measure in (only or MEASURES)
    ]
    try:
        results = _run(plan)
    except NotStable as error:
        raise click.ClickException(f"{error} (seed {seed})") from error
    table = list(rows(results))
    if as_json:
        click.echo(json.dumps({"seed": seed, "table": [row._asdict() for row in table], **results}))
    else:
        _print(table)
    if any(row.met is False for row in table):
        raise SystemExit(1)


def _read_words(path: Path | None) -> list[bytes]:
    if path is None and not _SYSTEM_WORDS.exists():
        click.echo(
            f"Leaving out dictionary keys: there is no {_SYSTEM_WORDS}. Name a list with --words.", err=True
        )
        return []
    words = (path or _SYSTEM_WORDS).read_bytes().split()
    if not words:
        raise click.BadParameter(f"{path or _SYSTEM_WORDS} holds no words", param_hint="--words")
    return words


def _run(plan: list[Step]) -> dict[str, list[Figures]]:
    results: dict[str, list[Figures]] = {}
    console = Console(stderr=True)
    columns = ("{task.description}", MofNCompleteColumn(), TimeElapsedColumn())
    progress = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    with progress, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "coroutine .* was never awaited")  # A world ends in mid-stride.
        task = progress.add_task("", total=len(plan))
        for done, step in enumerate(plan):
            name = f"{step.measure}: " + ", ".join(f"{key} {value}" for key, value in step.setting.items())
            progress.update(task, description=name, completed=done)
            if not console.is_terminal:
                click.echo(f"[{done + 1}/{len(plan)}] {name}", err=True)
            gc.disable()  # Searching a large world for cycles would take as long as running it.
            try:
                results.setdefault(step.measure, []).append({**step.setting, "result": step.run()})
            finally:
                gc.enable()
                gc.collect()
    return results


def _print(table: list[Row]) -> None:
    grid = Table("Measure", "Result", "Target", "", box=None)
    verdicts = {True: "[green]met", False: "[red]missed", None: ""}
    for row in table:
        grid.add_row(row.measure, row.result, row.target, verdicts[row.met])
    console = Console()
    (console if console.is_terminal else Console(width=140)).print(grid)

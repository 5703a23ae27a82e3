"""`kvstore simulate`: the node's own code on a virtual clock, network and disk."""

from __future__ import annotations

import multiprocessing
import os
from collections import Counter
from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial

import click
from rich.console import Console
from rich.progress import track

from kvstore_sim.balance import run_balance
from kvstore_sim.cli.simulate_routing import routing
from kvstore_sim.run import Report, run_seed


@click.group()
def simulate() -> None:
    """Run nodes on a virtual clock, network and disk."""


@simulate.command()
@click.option("--seed", type=click.IntRange(min=0), default=0, help="The seed to run, or the first of many.")
@click.option("--seeds", type=click.IntRange(min=1), default=1, help="How many seeds to run.")
@click.option("--jobs", type=click.IntRange(min=1), help="How many processes to use. Default: one a core.")
@click.option("--log", is_flag=True, help="Print what the nodes log, with the virtual time.")
def faults(seed: int, seeds: int, jobs: int | None, log: bool) -> None:
    """Put a ring through faults, and check every guarantee. A seed replays its run exactly."""
    counters: Counter[str] = Counter()
    failed = 0
    virtual_s = 0.0
    console = Console(stderr=True)
    run, numbers = partial(run_seed, log=log), range(seed, seed + seeds)
    with ExitStack() as stack:
        # One seed runs in this process, where a debugger works.
        reports: Iterable[Report] = map(run, numbers)
        if seeds > 1:
            pool = multiprocessing.get_context("spawn").Pool(min(seeds, jobs or os.cpu_count() or 1))
            reports = stack.enter_context(pool).imap_unordered(run, numbers)
        quiet = seeds == 1 or not console.is_terminal
        for report in track(reports, "seeds", seeds, console=console, transient=True, disable=quiet):
            counters += report.counters
            virtual_s += report.virtual_s
            failed += report.violation is not None
            if report.violation or seeds == 1:
                ring = f"{report.nodes} nodes, {report.replicas} replicas, {report.steps} steps"
                click.echo(f"seed {report.seed} ({ring}): {report.violation or 'no violation'}")
    for name, count in sorted(counters.items()):
        click.echo(f"{count:>14,}  {name.replace('_', ' ')}")
    click.echo(f"{seeds - failed} of {seeds} seeds passed, in {virtual_s:,.0f} virtual seconds")
    if failed:
        raise SystemExit(1)


@simulate.command()
@click.option("--nodes", type=click.IntRange(4, 1024), default=8, show_default=True)
@click.option("--seed", type=click.IntRange(min=0), default=0)
def balance(nodes: int, seed: int) -> None:
    """Load an empty ring with rising keys, and see how evenly it spreads them."""
    with Console(stderr=True).status("starting the ring") as status:
        spread = run_balance([1.0] * nodes, 60 * max(nodes, 50), seed, status.update)
    click.echo(f"heaviest node {max(spread.loads):.2f} and lightest {min(spread.loads):.2f} times the mean")
    click.echo(f"{spread.slices} slices; still after {spread.rounds} rounds")
    click.echo(f"{spread.renames} renames and {spread.slides} slides moved {spread.moved_bytes:,} bytes")
    click.echo(f"the replicas hold {spread.stored_bytes:,} bytes")


simulate.add_command(routing)

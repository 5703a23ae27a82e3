"""Draws the plots of routing.md from the output of `kvstore simulate routing --full --json`.

python docs/routing/plot.py docs/routing/figures.json
"""

import json
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

ROUTINGS = {
    "exact": ("exact fingers", "#8a93a3"),
    "with_successors": ("+ successor list", "#e09a2d"),
    "near": ("+ near fingers", "#2a9d78"),
    "near_any_replica": ("+ any of 3 positions", "#2f6fde"),
}


@contextmanager
def panels(file: Path) -> Iterator[tuple[Axes, Axes]]:
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "kvstore", "font.size": 9}):
        figure = Figure(figsize=(9, 3.1), layout="constrained")
        left, right = figure.subplots(1, 2)
        yield left, right
        for axes in (left, right):
            axes.spines[["top", "right"]].set_visible(False)
            axes.minorticks_off()
            axes.legend(frameon=False)
        figure.savefig(file, metadata={"Date": None, "Creator": None})


def log_axis(axes: Axes, label: str, ticks: list[float]) -> None:
    axes.set(xscale="log", xlabel=label)
    axes.set_xticks(ticks, [f"{tick:,g}" for tick in ticks])


def lookups(figures: dict[str, Any], file: Path) -> None:
    runs = [run for run in figures["routes"] if run["keys"] == "uniform"]
    sizes = [run["nodes"] for run in runs]
    with panels(file) as (hops, latency):
        hops.plot(sizes, [math.log2(size) / 2 for size in sizes], "k:", label="½ log2 n", zorder=3)
        for name, (label, colour) in ROUTINGS.items():
            hops.plot(
                sizes, [run["result"][name]["mean_hops"] for run in runs], "o-", color=colour, label=label
            )
            latency.plot(
                runs[-1]["result"][name]["answered_ms_percentiles"], range(100), color=colour, label=label
            )
        log_axis(hops, "nodes", sizes)
        hops.set(ylabel="mean hops", ylim=(0, 8))
        latency.set(xlabel=f"ms until the answer is back, {sizes[-1]:,} nodes", ylabel="% of lookups", xlim=0)


def churn(figures: dict[str, Any], file: Path) -> None:
    runs = figures["churn"]
    half_lives, size = [run["half_life_rounds"] for run in runs], runs[0]["nodes"]
    with panels(file) as (success, failure):
        right = [100 * run["result"]["right"] for run in runs]
        success.plot(half_lives, right, "o-", color="#2f6fde", label=f"{size:,} nodes")
        success.axvline(math.log2(size) ** 2, color="k", linestyle=":", label="log² n")
        log_axis(success, "half-life in rounds", half_lives)
        success.set(ylabel="% of lookups right", ylim=(None, 101))
        rounds = [run["result"] for run in figures["failure"] if run["result"] is not None]
        bins = [tenth / 10 - 0.05 for tenth in range(0, int(10 * max(rounds)) + 5, 2)]
        failure.hist(rounds, bins, color="#2f6fde", label=f"half of {figures['failure'][0]['nodes']:,} fail")
        failure.set(xlabel="rounds until one right ring", ylabel="seeds")


if __name__ == "__main__":
    source = Path(sys.argv[1])
    for draw in (lookups, churn):
        draw(json.loads(source.read_text()), source.with_name(f"{draw.__name__}.svg"))

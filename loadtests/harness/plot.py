"""The benchmark's figures as bars."""

from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from loadtests.harness.wrk import Result

_COLOURS = {"kvstore": "#2f6fde", "etcd": "#e09a2d", "etcd-grpc": "#a5641a", "ceiling": "#b9c0cc"}
_SYSTEMS = {"etcd": "etcd, JSON", "etcd-grpc": "etcd, gRPC", "ceiling": "bare httptools and LMDB, one copy"}
_WORKS = {"scan": "scan of 100", "get1": "get", "put1": "put", "once": "put with a key", "txn": "transaction"}
_PANELS = (
    ("Requests a second (higher is better)", ("put", "once", "get", "scan", "txn"), "per_second", "{:,.0f}"),
    ("p99 in ms (lower is better)", ("put", "once", "get", "scan", "txn"), "p99_ms", "{:.1f}"),
    ("One client's p50 in ms (lower is better)", ("put1", "get1"), "p50_ms", "{:.2f}"),
)


def draw(medians: dict[str, dict[str, Result]], file: Path) -> None:
    """`medians` is by work and then by system."""
    panels = [panel for panel in _PANELS if medians.keys() & panel[1]]
    figure = Figure(figsize=(3.8 * len(panels), 4.2), layout="constrained")
    for axes, (title, wanted, field, form) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True
    ):
        works = [work for work in wanted if work in medians]
        systems = list(medians[works[0]])
        height = 0.8 / len(systems)
        for place, system in enumerate(systems):
            done = {row: medians[work][system] for row, work in enumerate(works) if system in medians[work]}
            rows = [row - 0.4 + height * (place + 0.5) for row in done]
            values = [getattr(result, field) for result in done.values()]
            bars = axes.barh(
                rows, values, 0.9 * height, color=_COLOURS[system], label=_SYSTEMS.get(system, system)
            )
            axes.bar_label(bars, fmt=form, padding=3, fontsize=9)
        axes.set_title(title, loc="left", fontsize=10)
        axes.set_yticks(range(len(works)), [_WORKS.get(work, work) for work in works])
        axes.set_xticks([])
        axes.tick_params(length=0)
        axes.margins(x=0.2)
        axes.invert_yaxis()
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "kvstore"}):
        figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None})

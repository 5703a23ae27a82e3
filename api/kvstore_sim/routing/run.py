"""The routing measurements as one suite: what is run at which size, and what each figure must reach."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import median
from typing import Any, NamedTuple

from kvstore.ring.pace import Pace
from kvstore_sim.routing import measures, overlays
from kvstore_sim.routing.measures import Figures

MEASURES = ("routes", "failure", "churn", "repair", "count", "upkeep", "overlays")
_PACES = {
    "default": Pace(),
    "minutes": Pace(neighbours_s=60, fingers_s=120, probe_s=120, quick_s=120),
}
#: Near fingers cost most of a large run, so only uniform keys get all of their samples there.
_FEW_SAMPLES = 3
_LATENCY_GAIN, _LATENCY_NODES = 2.7, 10_000


@dataclass(frozen=True)
class Scale:
    route_nodes: tuple[int, ...]
    #: For the loss of half the nodes, for repairs and for trees.
    nodes: int
    failure_seeds: int
    repair_seeds: int
    churn_nodes: int
    #: As multiples of log²n rounds.
    half_lives: tuple[float, ...]
    churn_rounds: int
    upkeep_nodes: tuple[int, ...]
    overlay_nodes: tuple[int, ...]


QUICK = Scale((64,), 128, 5, 1, 64, (1 / 4, 1), 30, (16, 64), (32,))
FULL = Scale(
    (64, 1024, 10_000),
    1024,
    100,
    3,
    256,
    (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 2),
    30,
    (16, 128, 1024),
    (200, 1024),
)


class Step(NamedTuple):
    measure: str
    #: What sets this step apart from the others of its measure. It is kept with the result.
    setting: Figures
    run: Callable[[], Any]


class Row(NamedTuple):
    measure: str
    result: str
    target: str = ""
    #: None where a figure is only reported.
    met: bool | None = None


def steps(scale: Scale, seed: int, words: Sequence[bytes]) -> Iterator[Step]:
    kinds: dict[str, measures.Keys] = {"uniform": measures.uniform_keys, "zipf": measures.zipf_keys}
    if words:
        kinds["dictionary"] = measures.dictionary_keys(words)
    for size in scale.route_nodes:
        for offset, (kind, keys) in enumerate(kinds.items()):
            samples = Pace().samples if kind == "uniform" or size < 1000 else _FEW_SAMPLES
            run = partial(measures.routes, seed + offset, size, keys, samples)
            yield Step("routes", {"nodes": size, "keys": kind}, run)
    size = scale.nodes
    for each in range(seed, seed + scale.failure_seeds):
        yield Step("failure", {"nodes": size, "seed": each}, partial(measures.half_fails, each, size))
    for multiple in scale.half_lives:
        half_life = multiple * math.log2(scale.churn_nodes) ** 2
        run = partial(measures.churn, seed, scale.churn_nodes, half_life, scale.churn_rounds)
        yield Step("churn", {"nodes": scale.churn_nodes, "half_life_rounds": half_life}, run)
    for fault, repair in (("loopy ring", measures.loopy), ("healed partition", measures.healed_partition)):
        for each in range(scale.repair_seeds):  # An odd ring and an even one wind differently.
            setting = {"nodes": size - each, "fault": fault}
            yield Step("repair", setting, partial(repair, seed + each, size - each))
    yield Step("count", {"nodes": size}, partial(measures.counts, seed, size))
    for size in scale.upkeep_nodes:
        for name, pace in _PACES.items():
            yield Step("upkeep", {"nodes": size, "pace": name}, partial(measures.upkeep, seed, size, pace))
    for size in scale.overlay_nodes:
        for kind, churns in (("uniform", False), ("zipf", False), ("uniform", True)):
            run = partial(overlays.there_and_back, seed, size, kinds[kind], churns)
            yield Step("overlays", {"nodes": size, "keys": kind, "churn": churns}, run)


def rows(results: dict[str, list[Figures]]) -> Iterator[Row]:
    """The table for `results`, which holds for each measure its steps' settings, each with a "result"."""
    for run in results.get("routes", []):
        yield from _route_rows(run["nodes"], run["keys"], run["result"])
    if runs := results.get("failure"):
        yield _repair_row(f"Half of {runs[0]['nodes']:,} nodes fail", runs)
    for run in results.get("churn", []):
        name = f"Churn, {run['nodes']:,} nodes, half-life {run['half_life_rounds']:g} rounds"
        right, judged = run["result"]["right"], run["half_life_rounds"] >= math.log2(run["nodes"]) ** 2
        result = f"{right:.2%} of {run['result']['lookups']:,} lookups right"
        yield Row(name, result, "99%", right >= 0.99) if judged else Row(name, result)
    for fault in dict.fromkeys(run["fault"] for run in results.get("repair", [])):
        runs = [run for run in results["repair"] if run["fault"] == fault]
        yield _repair_row(f"A {fault}, {runs[0]['nodes']:,} nodes", runs)
    for run in results.get("count", []):
        arcs, bound = run["result"], 2 * math.ceil(math.log2(run["nodes"]))
        calm, struck = (max(arc[key] for arc in arcs) for key in ("depth", "depth_with_a_death"))
        right = all(arc["right"] for arc in arcs)
        result = f"depth {calm}, or {struck} with a death; {'right' if right else 'wrong'}"
        met = right and max(calm, struck) <= bound
        yield Row(f"Count over 1 to {run['nodes']:,} nodes", result, f"depth {bound}; right", met)
    for run in results.get("upkeep", []):
        sent = run["result"]
        result = f"{sent['bytes_a_second']:,.1f} bytes/s a node; {sent['entries']:.0f} entries"
        yield Row(f"Upkeep, {run['nodes']:,} nodes, {run['pace']} pace", result)
    for run in results.get("overlays", []):
        yield from _overlay_rows(f"{run['nodes']:,} nodes, {run['keys']} keys", run["churn"], run["result"])


def _overlay_rows(ring: str, churns: bool, figures: Figures) -> Iterator[Row]:
    for name, each in figures.items():
        result = (
            f"{each['seconds']:.0f} s; {each['messages']:,.0f} messages a node; "
            f"{each['lost']} of {each['lookups']:,} lookups lost"
        )
        if churns:
            yield Row(f"Switch to {name} under churn, {ring}", result)
            continue
        yield Row(f"Switch to {name}, {ring}", result, "none lost", not each["lost"])
        result = (
            f"hops: mean {each['mean_hops']:.1f}, max {each['max_hops']}; links: mean "
            f"{each['mean_links']:.0f}, max {each['max_links']}; {each['bytes_a_second']:,.0f} bytes/s a node"
        )
        yield Row(f"On {name}, {ring}", result)


def _route_rows(size: int, keys: str, routes: Figures) -> Iterator[Row]:
    exact, near, best = routes["exact"], routes["near"], routes["near_any_replica"]
    mean, most = math.log2(size) / 2, math.ceil(math.log2(size))
    yield Row(
        f"Hops, {size:,} nodes, {keys} keys",
        f"exact: mean {exact['mean_hops']:.2f}, max {exact['max_hops']}; near: mean {near['mean_hops']:.2f}",
        f"mean {mean:.2f}, max {most}",
        exact["max_hops"] <= most and max(exact["mean_hops"], near["mean_hops"]) <= mean,
    )
    if keys != "uniform":
        return
    for name, key in (("to the owner", "to_owner_ms"), ("and back", "answered_ms")):
        gain = exact[key] / best[key]
        row = Row(
            f"Latency {name}, {size:,} nodes",
            f"{exact[key]:.0f} to {best[key]:.0f} ms: {gain:.2f} times lower",
        )
        judged = size >= _LATENCY_NODES
        yield row._replace(target=f"{_LATENCY_GAIN} times", met=gain >= _LATENCY_GAIN) if judged else row


def _repair_row(name: str, runs: list[Figures]) -> Row:
    rounds = [run["result"] for run in runs if run["result"] is not None]
    result = f"one ring in {len(rounds)} of {len(runs)}"
    if rounds:
        result += f"; rounds: median {median(rounds):.1f}, max {max(rounds):.1f}"
    return Row(name, result, "all", len(rounds) == len(runs))

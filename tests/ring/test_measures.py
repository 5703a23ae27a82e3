"""The experiments of `kvstore simulate routing`, at small sizes."""

import json

import pytest
from click.testing import CliRunner

from kvstore_sim.cli import simulate_routing
from kvstore_sim.routing import measures, overlays
from kvstore_sim.routing.run import Scale, rows


@pytest.mark.parametrize("size", [3, 4, 5, 6, 7, 8, 16, 31, 32])
def test_a_loopy_ring_unwinds(size):
    assert measures.loopy(size, size) is not None


@pytest.mark.parametrize("size", [2, 3, 6, 24])
def test_a_partition_heals(size):
    assert measures.healed_partition(size, size) is not None


def test_exact_fingers_take_one_hop_for_each_binary_one_of_the_distance():
    world = measures.stable_world(1, 32, measures.zipf_keys)
    world.route_by(0, shortcuts=False)
    hops = measures.lookups(world, 1)["hops"]
    assert [count // hops[0] for count in hops] == [1, 5, 10, 10, 5, 1]


@pytest.fixture
def run(monkeypatch):
    monkeypatch.setattr(simulate_routing, "QUICK", Scale((8,), 32, 2, 1, 16, (4,), 5, (8,), (8,)))
    return lambda *arguments: CliRunner().invoke(simulate_routing.routing, arguments)


def test_the_command_reports_every_measure_as_json(run, tmp_path):
    (tmp_path / "words").write_text("ant\nbee\ncat\n")
    result = run("--json", "--words", str(tmp_path / "words"))
    assert result.exit_code == 0, result.output
    report = json.loads(result.stdout)
    assert set(report) == {"seed", "table", *simulate_routing.MEASURES}
    assert [each["keys"] for each in report["routes"]] == ["uniform", "zipf", "dictionary"]
    assert "[1/" in result.stderr


def test_the_command_prints_a_table_and_fails_when_a_target_is_missed(run, monkeypatch):
    monkeypatch.setattr(measures, "half_fails", lambda seed, size: 2.0 if seed == 1 else None)
    result = run("--only", "failure")
    assert result.exit_code == 1
    assert "one ring in 1 of 2" in result.stdout
    assert "missed" in result.stdout


def test_a_tree_that_is_wrong_or_too_deep_misses_its_target():
    for right, depth, met in [(True, 8, True), (False, 8, False), (True, 9, False)]:
        arcs = [{"depth": 1, "depth_with_a_death": depth, "right": right}]
        assert [row.met for row in rows({"count": [{"nodes": 16, "result": arcs}]})] == [met]


def test_an_empty_word_list_is_refused(run, tmp_path):
    (tmp_path / "words").write_text("\n")
    result = run("--words", str(tmp_path / "words"))
    assert result.exit_code == 2
    assert "holds no words" in result.stderr


@pytest.mark.parametrize("keys", [measures.uniform_keys, measures.zipf_keys])
def test_a_still_ring_loses_no_lookup_while_it_switches_overlays(keys):
    figures = overlays.there_and_back(3, 40, keys, churns=False)
    assert [(each["lookups"] > 100, each["lost"]) for each in figures.values()] == [(True, 0)] * 2
    assert figures["chord"]["mean_hops"] < figures["can"]["mean_hops"]

import re
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from kvstore.slices.commands import Reshape
from kvstore_api.metric_names import BATCHES, BY_TOKEN, COUNTERS, GAUGES, HISTOGRAMS

SOURCE = Path(__file__).parents[2] / "kvstore"


def test_every_counter_of_the_source_is_named_and_no_other():
    counted = {kind.counter for kind in Reshape.__subclasses__()} | {"renames", "slides"}
    for file in SOURCE.rglob("*.py"):
        for subscript in re.findall(r"counters\[([^\]]*)\]", file.read_text()):
            counted.update(re.findall(r'"(\w+)"', subscript))
    assert counted == {name for name in COUNTERS if not name.startswith("peer_")}


async def test_a_new_node_shows_every_metric_with_its_meaning(http):
    families = text_string_to_metric_families(await (await http.get("/metrics")).text())
    ours = {each.name.removeprefix("kvstore_"): each for each in families if each.name.startswith("kvstore_")}
    assert ours.keys() == {
        *COUNTERS,
        *GAUGES,
        *HISTOGRAMS,
        *BY_TOKEN,
        *BATCHES,
        "requests",
        "request_seconds",
    }
    for name, family in ours.items():
        assert family.samples or name.startswith(("copy_", "token_"))
        assert family.documentation.lower() not in ("", name.replace("_", " "))
    assert any(each.labels == {"route": "put", "status": "503"} for each in ours["requests"].samples)

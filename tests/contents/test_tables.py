"""No table is forgotten by copying and sweeping."""

from typing import get_args

from kvstore.contents.contents import KeyedName
from kvstore.slices import reached
from kvstore.store.store import TABLES
from tests.story import story

#: The tables that are not in `Contents.by_key`, and why they need not be.
OTHERS = {
    "node": "it holds nothing of keys",
    "ballots": "it goes by slice",
    "log": "it goes by slice",
    "slices": "it goes by slice",
    "tally": "an index, which follows the large tables",
    "deadlines": "an index, which follows `items`",
    "history": "it goes by version; a copy sends an excerpt, and it ages out by itself",
    "arrivals": "an index, which follows `history`",
    "mirror": "it belongs to no slice, and is filled and swept by the mirror",
    "horizon": "how far back `history` reaches; a copy sends it, and a sweep clears it",
}


def test_every_table_goes_with_its_keys_or_has_a_reason_not_to():
    @story()
    async def _(ring):
        by_key = ring.add().node.contents.by_key
        assert sorted([*by_key, *OTHERS]) == sorted(name for name in TABLES if not name.startswith("spare "))
        assert tuple(by_key) == get_args(KeyedName)
        contents = ring.running[0].node.contents
        assert {*contents.tallied} == {*reached.TABLES} and {*by_key} == {
            *contents.tallied,
            *contents.small,
            "saved",
        }

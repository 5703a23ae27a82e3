"""Many ranges, read side by side: one batch brings the next page of each."""

from collections.abc import Sequence

from kvstore.client.batches import run_batch
from kvstore.client.items import Item, Json, read_item, write_field
from kvstore.client.session import Session
from kvstore.client.steps import Plan

#: What the pages of one batch hold together, at most.
BATCH_ITEMS = 4096


class Scan:
    """One range, and how far it has been read."""

    def __init__(self, bounds: dict[str, bytes], reverse: bool = False) -> None:
        self.ended = False
        self.near = bounds.get("start") or bounds["prefix"]
        self.operation: Json = {"op": "range", "reverse": reverse}
        for name, bound in bounds.items():
            write_field(self.operation, name, bound)


def next_pages(
    session: Session, scans: Sequence[Scan], limit: int, stale: bool, snapshot: str | None = None
) -> Plan[list[list[Item]]]:
    """A page for each scan. It is empty at the end, and also if the answer had no room left for it."""
    operations = [scan.operation | {"limit": limit} for scan in scans]
    results = yield from run_batch(
        session, scans[0].near, operations, stale=stale, view=snapshot, one_answer=True
    )
    for scan, result in zip(scans, results, strict=True):
        if result:
            scan.operation["cursor"], scan.ended = result["cursor"], result["cursor"] is None
    return [[read_item(row) for row in result.get("items", ())] for result in results]

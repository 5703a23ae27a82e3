"""Keeps an import from emptying a key for which its file gives no value."""

from collections.abc import Iterable, Iterator

from kvstore.client.batches import NO_VALUE
from kvstore_api.cli.connection import CommandClient
from kvstore_api.cli.terminal import shown
from kvstore_api.transfer.records import Record
from kvstore_api.transfer.text import Malformed

_RECORDS_AT_ONCE, _BYTES_AT_ONCE = 2000, 2 << 20


def refusing_blanks(db: CommandClient, records: Iterable[Record]) -> Iterator[Record]:
    """Raises `Malformed` before it passes on a record without a value whose key has one in the cluster."""
    held: list[Record] = []
    size = 0
    try:
        for record in records:
            if not held and record[2] is not NO_VALUE:
                yield record
                continue
            held.append(record)
            size += len(record[1]) + len(record[2])
            if len(held) >= _RECORDS_AT_ONCE or size >= _BYTES_AT_ONCE:
                full, held, size = held, [], 0
                yield from _checked(db, full)
    except Malformed:
        yield from _checked(db, held)  # All before it is still due.
        raise
    yield from _checked(db, held)


def _checked(db: CommandClient, records: list[Record]) -> list[Record]:
    lines = {key: line for line, key, value, _ in reversed(records) if value is NO_VALUE}
    if key := db.first_with_a_value(sorted(lines, key=lines.__getitem__)):
        raise Malformed(
            lines[key],
            f"this would empty '{shown(key[:100])}', for which the file has no value. If it is from etcdctl, "
            "run that with `-w json` and without --keys-only. To empty keys, list them with --format keys",
        )
    return records

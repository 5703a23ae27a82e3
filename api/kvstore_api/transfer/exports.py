"""The export format: JSON Lines, between a first line that names it and a last line that counts the items.

The last item also has a checksum of them all. The last line cannot, since release 0.2.0 allows no more there.
"""

import struct
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from typing import Any

import orjson
import xxhash

from kvstore.client.items import Item, Json, write_field
from kvstore_api.transfer.records import Notes, Record
from kvstore_api.transfer.text import Malformed

FORMAT = "kvstore-export"
FORMAT_VERSION = 1
CHECKSUM = "checksum"
_KIND_OF_CHECKSUM = "xxh3-128"
_ITEM_HEAD = struct.Struct(">IId")


def _summed(key: bytes, value: bytes, expires_at: float | None) -> bytes:
    return _ITEM_HEAD.pack(len(key), len(value), expires_at or 0) + key + value


def write_export(
    write: Callable[[bytes], object],
    bounds: dict[str, bytes],
    items: Iterable[Item],
    snapshot: bool = False,
    at: int | None = None,
) -> int:
    first: Json = {"format": FORMAT, "format_version": FORMAT_VERSION}
    first["started_at"] = datetime.now(UTC).isoformat(timespec="seconds")
    first["snapshot"], first[CHECKSUM] = snapshot, _KIND_OF_CHECKSUM
    if at is not None:
        first["at"] = at
    for name, bound in bounds.items():
        write_field(first, name, bound)
    write(orjson.dumps(first, option=orjson.OPT_APPEND_NEWLINE))
    count, checksum, fields = 0, xxhash.xxh3_128(), Json()
    for item in items:
        if fields:
            write(orjson.dumps(fields, option=orjson.OPT_APPEND_NEWLINE))
        fields = {}
        write_field(fields, "key", item.key)
        write_field(fields, "value", item.value)
        if item.expires_at:
            fields["expires_at"] = item.expires_at
        checksum.update(_summed(item.key, item.value, item.expires_at))
        count += 1
    if fields:
        write(orjson.dumps(fields | {CHECKSUM: checksum.hexdigest()}, option=orjson.OPT_APPEND_NEWLINE))
    write(orjson.dumps({"done": True, "count": count}, option=orjson.OPT_APPEND_NEWLINE))
    return count


class Framing:
    """Checks the first and last lines of the exports in a file. Other JSON has neither, and passes.

    The stream of `GET /v1/range?format=ndjson` has the same last line, and no first one.
    """

    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        #: Items since the last marker.
        self.items = 0
        self._open = False
        #: Of the open export, if its first line announces one; and what its items have said that it is.
        self._checksum: xxhash.xxh3_128 | None = None
        self._claimed: object = None

    def claims(self, names: tuple[str, ...], cells: tuple[Any, ...]) -> bool:
        """Whether an item ends with its export's checksum, which is then no field of its own."""
        if is_claim := self._open and names[-1:] == (CHECKSUM,):
            self._claimed = cells[-1]
        return is_claim

    def count(self, record: Record) -> None:
        self.items += 1
        if self._checksum:
            self._checksum.update(_summed(*record[1:]))

    def is_marker(self, line: int, fields: dict[str, Any]) -> bool:
        if fields.get("format") == FORMAT:
            self.finish(line)
            if fields.get("format_version") != str(FORMAT_VERSION):
                raise Malformed(
                    line, f"format_version is not {FORMAT_VERSION}: import this with a newer kvstore"
                )
            if fields.get("snapshot") is not True:
                self._notes.add(
                    line, "this export is a scan and not of one instant, so it may have half a transaction"
                )
            self._open, self._claimed = True, None
            self._checksum = xxhash.xxh3_128() if fields.get(CHECKSUM) == _KIND_OF_CHECKSUM else None
        elif fields.keys() == {"done", "count"}:
            if fields["done"] is not True or fields["count"] != str(self.items):
                raise Malformed(
                    line,
                    f"the export should have {fields['count']} items, but has {self.items}: "
                    "if it was edited on purpose, remove its first and last lines",
                )
            if self._checksum and self.items and self._claimed != self._checksum.hexdigest():
                self._notes.add(line, "the export fails its checksum, so it was edited or is damaged")
                self._notes.is_altered = True
            self._open, self._checksum = False, None
        else:
            return False
        self.items = 0
        return True

    def finish(self, line: int) -> None:
        if self._open:
            raise Malformed(
                line, f"the export is cut off: its last line is missing, after {self.items} items"
            )

"""The lines of a table, with a bound on each row. Python's reader bounds a cell, but not their number."""

import re
from collections.abc import Iterator

from kvstore.client.items import MAX_VALUE_BYTES
from kvstore_api.transfer.text import MAX_RECORD_CHARS, Malformed

MAX_CELLS = 100_000
_LOOK_EVERY_CHARS = 1 << 19


def bounded_rows(
    lines: Iterator[str], row: list[str], number: int, separator: str, quotes: bool
) -> Iterator[str]:
    """Passes `lines` on, from line `number`. The caller empties `row` whenever a row is complete."""
    mark = re.escape(separator)
    quoted = r'(?: *+"(?:[^"]++|"")*+"|(?! *+"))' if quotes else ""
    too_many = re.compile(f"(?:{quoted}[^{mark}]*+{mark}){{{MAX_CELLS}}}+")
    first = chars = looked_at = 0
    for now, line in enumerate(lines, number):
        if not row:
            line = line.lstrip("\ufeff")  # Files that were joined have a mark each.
            first, chars, looked_at = now, 0, 0
        row.append(line)
        chars += len(line)
        if chars - looked_at > _LOOK_EVERY_CHARS:
            row[:], looked_at = ["".join(row)], chars
            if too_many.match(row[0]):
                raise Malformed(
                    first, f"the row has more than {MAX_CELLS:,} cells: are its line ends missing?"
                )
            if chars > MAX_RECORD_CHARS or now - first > MAX_VALUE_BYTES:
                raise Malformed(first, "the row is too long to be one item: is a quote left open?")
        yield line

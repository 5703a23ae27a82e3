"""CSV and TSV as spreadsheets and people save them."""

import csv
from collections.abc import Iterator
from itertools import islice
from typing import Literal, NamedTuple

from kvstore_api.transfer.records import Layout, Notes, Options, Record, names_key
from kvstore_api.transfer.rows import bounded_rows
from kvstore_api.transfer.text import MAX_RECORD_CHARS, Malformed, Text

SEPARATORS = "\t,;|"
#: The header must be among this many first lines.
HEADER_WITHIN = 50


class Header(NamedTuple):
    #: How many lines are above it.
    above: int
    separator: str
    cells: list[str]


def _cells(line: str, separator: str) -> list[str]:
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def find_header(text: Text, options: Options) -> Header | None:
    """The first line that names the key's column and another, split the way that gives the most columns."""
    separators = options.separator or SEPARATORS
    for above, line in enumerate(text.head[:HEADER_WITHIN]):
        splits = [Header(above, separator, _cells(line, separator)) for separator in separators]
        headers = [h for h in splits if _filled(h.cells) > 1 and any(names_key(c, options) for c in h.cells)]
        if headers:
            return max(headers, key=lambda header: len(header.cells))
    return None


def _lone_column(text: Text, options: Options) -> Header | None:
    """The header of a table that has nothing but keys."""
    for above, line in enumerate(text.head[:HEADER_WITHIN]):
        for separator in options.separator or SEPARATORS:
            cells = _cells(line, separator)
            if _filled(cells) == 1 and any(names_key(cell, options) for cell in cells):
                below = "".join(text.head[above:HEADER_WITHIN])
                found = options.separator or next((each for each in SEPARATORS if each in below), ",")
                return Header(above, separator if len(cells) > 1 else found, cells)
    return None


def _given_header(text: Text, options: Options, names: str) -> Header:
    cells = _cells(names, ",")
    first = next((line for line in text.head if line.strip()), "")
    fitting = [separator for separator in SEPARATORS if len(_cells(first, separator)) == len(cells)]
    if options.separator or len(fitting) == 1 or not first:
        return Header(0, options.separator or (fitting or [","])[0], cells)
    raise Malformed(
        text.line, f"it is not clear how this splits into {len(cells)} columns: give the --separator"
    )


def _skip_to_rows(text: Text, lines: Iterator[str], header: Header, notes: Notes) -> None:
    first = text.line
    for number, line in enumerate(islice(lines, header.above), first):
        filled = _filled(_cells(line.lstrip("\ufeff").rstrip("\r\n"), header.separator))
        if filled >= max(2, _filled(header.cells)) and not line.startswith("#"):
            where = first + header.above
            raise Malformed(
                number,
                f"this looks like a row, but the header seems to be line {where}: "
                f"--skip-lines {where - 1} leaves out all above it; or name the columns with --header",
            )
        if filled and not line.lower().startswith("sep="):
            notes.add(number, "left out as a title, since it is above the header")
    next(lines)


def read_table(text: Text, options: Options, notes: Notes) -> Iterator[Record]:
    csv.field_size_limit(MAX_RECORD_CHARS)
    lines = text.lines()
    header = _given_header(text, options, options.header) if options.header else find_header(text, options)
    header = header or _lone_column(text, options)
    if header is None:
        first = next((line for line in lines if line.strip()), "")
        raise Malformed(
            text.line - 1,
            f"found no header with a {options.key or 'key'!r} column, in {first.strip()[:60]!r} "
            "or below: name the key's column with --key, or all columns with --header, or use --format keys",
        )
    padded = False
    if not options.header:
        _skip_to_rows(text, lines, header, notes)
        # `key, value` says that the spaces after separators are layout. Otherwise they are data.
        later = text.head[header.above].split(header.separator)[1:]
        padded = bool(later) and all(cell.startswith(" ") for cell in later)
    names = [cell.strip() for cell in header.cells]
    named = [index for index, name in enumerate(names) if name]
    columns = [names[index] for index in named]
    layout = Layout(columns, options, max(1, text.line - 1), notes, keys_alone=len(columns) == 1)
    plain = len(named) == len(names)
    key_column = next(index for index, name in enumerate(columns) if names_key(name, options))

    quoting: Literal[0, 3] = csv.QUOTE_MINIMAL if options.quotes else csv.QUOTE_NONE
    row_lines: list[str] = []
    lines = bounded_rows(lines, row_lines, text.line, header.separator, options.quotes)
    rows = csv.reader(
        lines, delimiter=header.separator, skipinitialspace=padded, quoting=quoting, strict=True
    )
    following = text.line
    try:
        for row in rows:
            line, following, ending = following, text.line, row_lines[-1][-1:]
            row_lines.clear()
            if not row or not (row[0].strip() or _filled(row)):
                continue
            if not plain or len(row) != len(names):
                # Editors trim the empty cells from the end of a row, but leave its line end.
                if len(row) <= named[layout.last_needed if ending in ("\r", "\n") else -1]:
                    raise Malformed(
                        line, f"the row has {len(row)} of {named[-1] + 1} cells: is the file cut off?"
                    )
                row = _fit(row, named, names, header.separator, line, notes)
            key = row[key_column]
            notes.check_key(line, key)
            if key.strip() == columns[key_column] and [cell.strip() for cell in row] == columns:
                notes.add(line, "left out, since it repeats the header")
                continue
            yield layout.record(row, line)
    except csv.Error as error:
        remedy = "double a quote inside quotes, or use --no-quotes if quotes are plain text in this file"
        raise Malformed(following, f"a quoted cell does not end properly ({error}): {remedy}") from None


def _fit(
    row: list[str], named: list[int], names: list[str], separator: str, line: int, notes: Notes
) -> list[str]:
    """The cells of the named columns. Spreadsheets add empty ones around them, and pandas and R an index."""
    if _filled(row[named[-1] + 1 :]):
        remedy = f"name its column, or put quotes round a cell that holds {separator!r}"
        raise Malformed(line, f"the row has a cell under no name in the header: {remedy}")
    for index, cell in enumerate(row[: named[-1]]):
        if not names[index] and cell.strip():
            notes.add(line, f"column {index + 1} has no name in the header, and is left out")
    if len(row) <= named[-1]:
        notes.add(line, "the row has fewer cells than the header, and the missing ones count as empty")
    return [row[index] if index < len(row) else "" for index in named]

"""CSV and TSV as spreadsheets and people save them, and plain lists of keys."""

import csv
from collections.abc import Iterator
from itertools import islice
from typing import Literal, NamedTuple

from kvstore_api.transfer.records import Layout, Notes, Options, Record, names_key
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
        filled = _filled(_cells(line.rstrip("\r\n"), header.separator))
        if filled >= _filled(header.cells) and not line.startswith("#"):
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
    if header is None:
        first = next((line for line in lines if line.strip()), "")
        raise Malformed(
            text.line - 1,
            f"found no header with a {options.key or 'key'!r} column and another, in {first.strip()[:60]!r} "
            "or below: name the key's column with --key, or all columns with --header, or use --format keys",
        )
    padded = False
    if not options.header:
        _skip_to_rows(text, lines, header, notes)
        # `key, value` says that the spaces after separators are layout. Otherwise they are data.
        padded = all(cell.startswith(" ") for cell in text.head[header.above].split(header.separator)[1:])
    names = [cell.strip() for cell in header.cells]
    named = [index for index, name in enumerate(names) if name]
    columns = [names[index] for index in named]
    layout = Layout(columns, options, max(1, text.line - 1), notes)
    plain = len(named) == len(names)
    key_column = next(index for index, name in enumerate(columns) if names_key(name, options))

    quoting: Literal[0, 3] = csv.QUOTE_MINIMAL if options.quotes else csv.QUOTE_NONE
    rows = csv.reader(
        lines, delimiter=header.separator, skipinitialspace=padded, quoting=quoting, strict=True
    )
    following = text.line
    try:
        for row in rows:
            line, following = following, text.line
            if not row or not (row[0].strip() or _filled(row)):
                continue
            if not plain or len(row) != len(names):
                row = _fit(row, named, header.separator, line)
            key = row[key_column]
            notes.check_key(line, key)
            if key.strip() == columns[key_column] and [cell.strip() for cell in row] == columns:
                notes.add(line, "left out, since it repeats the header")
                continue
            yield layout.record(row, line)
    except csv.Error as error:
        remedy = "double a quote inside quotes, or use --no-quotes if quotes are plain text in this file"
        raise Malformed(following, f"a quoted cell does not end properly ({error}): {remedy}") from None


def _fit(row: list[str], named: list[int], separator: str, line: int) -> list[str]:
    """The cells of the named columns. Spreadsheets add empty ones around them."""
    if len(row) <= named[-1]:
        raise Malformed(line, f"the row has {len(row)} of {named[-1] + 1} cells: is the file cut off?")
    cells = [row[index] for index in named]
    if _filled(row) > _filled(cells):
        remedy = f"name its column, or put quotes round a cell that holds {separator!r}"
        raise Malformed(line, f"the row has a cell under no name in the header: {remedy}")
    return cells


def read_keys(text: Text, options: Options, notes: Notes) -> Iterator[Record]:
    for number, line in enumerate(text.lines(), text.line):
        key = line.rstrip("\r\n")
        if key.strip():
            notes.check_key(number, key)
            yield number, key.encode(), b"", None

"""JSON Lines, arrays of objects, maps, our own exports, and what Consul and etcd write."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

from kvstore.client.batches import NO_VALUE
from kvstore_api.transfer.exports import Framing
from kvstore_api.transfer.json_scanner import Fields, JsonScanner
from kvstore_api.transfer.json_shapes import holds_records, shape_of
from kvstore_api.transfer.records import (
    NULL_NOTE,
    Layout,
    Notes,
    Options,
    Record,
    Verbatim,
    fold,
    from_base64,
)
from kvstore_api.transfer.text import Malformed, Text

MAX_LAYOUTS = 1000
_MAX_LAYOUT_CHARS = 10_000
_LEASES_NAMED = 10
_BASE64 = re.compile(rb"(?:[A-Za-z0-9+/]{4})*+(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?")


def _elements(scanner: JsonScanner) -> Iterator[tuple[int, Any]]:
    for _ in scanner.elements():
        scanner.peek()
        yield scanner.line, scanner.value()


def _values(scanner: JsonScanner) -> Iterator[tuple[int, Any]]:
    """Each value of the file with its line, whether they follow one another or stand in arrays."""
    while start := scanner.peek():
        if start == "[":
            yield from _elements(scanner)
        else:
            yield scanner.line, scanner.value()
            if scanner.peek() == "{":
                yield from scanner.whole_lines()


def _object(line: int, value: Any) -> Fields:
    if not isinstance(value, Fields):
        raise Malformed(line, 'expected a JSON object, such as {"key": "a", "value": "b"}')
    return value


def read_json(text: Text, options: Options, notes: Notes) -> Iterator[Record]:
    scanner = JsonScanner(text)
    shape = shape_of(scanner, options)
    if shape == "map":
        return _map(scanner, notes, guessed=True)
    if shape == "wrapper":
        return _or_a_map(_records(scanner, _wrapped(scanner, notes), options, notes))
    return _records(scanner, _values(scanner), options, notes)


def _or_a_map(records: Iterator[Record]) -> Iterator[Record]:
    """A map of settings may have an array of objects among them."""
    try:
        yield from islice(records, 1)
    except Malformed as error:
        if "--format map" not in str(error):
            error.args = (f"{error}; or store each of the file's own names as a key with --format map",)
        raise
    yield from records


def _records(
    scanner: JsonScanner, values: Iterator[tuple[int, Any]], options: Options, notes: Notes
) -> Iterator[Record]:
    frame, line = Framing(notes), scanner.line
    layouts: dict[tuple[str, ...], Layout] = {}
    # The line of the first record, for as long as the file could be one that was written for Consul.
    like_consul = line if scanner.peek() == "[" and not (options.format or options.value) else 0
    is_tested = False
    for line, value in values:
        names, cells = zip(*fields, strict=True) if (fields := _object(line, value)) else ((), ())
        if (layout := layouts.get(names)) is None:
            if frame.is_marker(line, dict(fields)):
                continue
            if frame.claims(names, cells):
                layout = Layout(names[:-1], options, line, notes)
            else:
                if len(layouts) == MAX_LAYOUTS or sum(map(len, names)) > _MAX_LAYOUT_CHARS:
                    layouts.clear()
                layout = layouts[names] = Layout(names, options, line, notes)
        frame.count(record := layout.record(scanner.cells(cells), line))
        if like_consul and record[2]:
            is_tested = "value" in map(fold, names) and _BASE64.fullmatch(record[2]) is not None
            like_consul *= is_tested
        yield record
    frame.finish(line)
    if like_consul and is_tested:
        notes.add(
            like_consul, "every value could be base64, and is stored as it is; --format consul decodes them"
        )


def _wrapped(scanner: JsonScanner, notes: Notes) -> Iterator[tuple[int, Any]]:
    """The objects of the one array in an object, as web interfaces answer. Pages may follow one another."""
    while scanner.peek():
        array = None
        for name in scanner.members():
            line = scanner.line
            if not holds_records(scanner, name):
                is_null = scanner.cell() == "null"
                if name != "cursor":
                    notes.add(
                        line,
                        f"{name[:40]!r} lies outside the records, and is left out; --format map keeps it",
                    )
                elif not is_null:
                    notes.add(line, "this is one page of a longer range: `kvstore export` gives all of it")
            elif array is None:
                array = name
                yield from _elements(scanner)
            else:
                remedy = "keep one, as `jq .NAME` does, or use --format map to store each under its name"
                raise Malformed(line, f"both {array[:40]!r} and {name[:40]!r} hold records: {remedy}")


def read_map(text: Text, options: Options, notes: Notes) -> Iterator[Record]:
    return _map(JsonScanner(text), notes, guessed=False)


def _map(scanner: JsonScanner, notes: Notes, guessed: bool) -> Iterator[Record]:
    for name in scanner.members():
        line, value = scanner.line, scanner.cell()
        if value == "null" and isinstance(value, Verbatim):
            notes.add(line, NULL_NOTE)
        elif guessed and isinstance(value, Verbatim) and value[0] in "[{":
            guessed = False  # Once is enough.
            remedy = "if it holds records, take them out first, as jq does"
            notes.add(line, f"the file is read as a map, so {name[:40]!r} became one key; {remedy}")
        try:
            yield line, name.encode(), value.encode(), None
        except UnicodeEncodeError:
            raise Malformed(line, "a string has a lone surrogate, which UTF-8 cannot hold") from None
    if scanner.peek():
        raise Malformed(scanner.line, "more follows the map: for JSON Lines, name the key's field with --key")


def _base64_field(fields: dict[str, Any], name: str, line: int) -> bytes:
    text = fields.get(name) or ""  # both tools may leave an empty value out
    if not isinstance(text, str):
        raise Malformed(line, f"the {name} is not a string")
    return from_base64(text, f"the {name}", line)


def read_consul(text: Text, options: Options, notes: Notes) -> Iterator[Record]:
    for line, value in _values(JsonScanner(text)):
        fields = {fold(name): each for name, each in _object(line, value)}
        key = fields.get("key")
        if not isinstance(key, str) or "value" not in fields:
            raise Malformed(line, "an entry of a Consul export needs a key and a value")
        if fields.get("flags") not in ("0", None):
            notes.add(line, "the entry has Consul flags, which are not imported")
        try:
            yield line, key.encode(), _base64_field(fields, "value", line), None
        except UnicodeEncodeError:
            raise Malformed(line, "the key has a lone surrogate, which UTF-8 cannot hold") from None


def read_etcd(text: Text, options: Options, notes: Notes) -> Iterator[Record]:
    # It leaves an empty value out, just as --keys-only leaves them all out.
    scanner, has_values = JsonScanner(text), any('"value"' in line for line in text.head)
    while scanner.peek():
        for name in scanner.members():
            if name == "kvs" and scanner.peek() == "[":
                yield from _etcd_entries(scanner, notes, has_values)
            elif name not in ("header", "kvs", "count", "more"):
                raise Malformed(scanner.line, f"{name!r} is no part of what `etcdctl get -w json` writes")
            elif scanner.value() is True and name == "more":
                notes.add(scanner.line, "etcd had more keys than these: was etcdctl run with --limit?")


def _etcd_entries(scanner: JsonScanner, notes: Notes, has_values: bool) -> Iterator[Record]:
    leased = 0
    for line, entry in _elements(scanner):
        fields = dict(_object(line, entry))
        key, value = _base64_field(fields, "key", line), _base64_field(fields, "value", line)
        if fields.get("lease") not in ("0", None):
            leased += 1  # The whole file is one line, so the first few are named.
            named = f": {key[:100].decode(errors='replace')!r}" * (leased <= _LEASES_NAMED)
            notes.add(line, f"the key has an etcd lease, and is imported without an expiry{named}")
        if not (has_values := has_values or bool(value)):
            notes.add(line, "the key has no value: was etcdctl run with --keys-only?")
        yield line, key, value if has_values else NO_VALUE, None

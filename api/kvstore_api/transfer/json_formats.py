"""JSON Lines, arrays of objects, our own exports, and what Consul and etcd write."""

from collections.abc import Iterator
from typing import Any

from kvstore_api.transfer.exports import Framing
from kvstore_api.transfer.json_scanner import Fields, JsonScanner
from kvstore_api.transfer.records import Layout, Notes, Options, Record, fold, from_base64
from kvstore_api.transfer.text import Malformed, Text

MAX_LAYOUTS = 1000


def _values(scanner: JsonScanner) -> Iterator[tuple[int, Any]]:
    """Each value of the file with its line, whether they follow one another or stand in arrays."""
    while start := scanner.peek():
        if start == "[":
            for _ in scanner.elements():
                scanner.peek()
                yield scanner.line, scanner.value()
        else:
            yield scanner.line, scanner.value()
            if scanner.peek() == "{":
                yield from scanner.whole_lines()


def _object(line: int, value: Any) -> Fields:
    if not isinstance(value, Fields):
        raise Malformed(line, 'expected a JSON object, such as {"key": "a", "value": "b"}')
    return value


def read_json(text: Text, options: Options, notes: Notes) -> Iterator[Record]:
    scanner, frame = JsonScanner(text), Framing()
    layouts: dict[tuple[str, ...], Layout] = {}
    line = text.line
    for line, value in _values(scanner):
        names, cells = zip(*fields, strict=True) if (fields := _object(line, value)) else ((), ())
        if (layout := layouts.get(names)) is None:
            if frame.is_marker(line, dict(fields)):
                continue
            if len(layouts) == MAX_LAYOUTS:
                layouts.clear()
            layout = layouts[names] = Layout(names, options, line, notes)
        frame.items += 1
        yield layout.record(scanner.cells(cells), line)
    frame.finish(line)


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
    scanner = JsonScanner(text)
    while scanner.peek():
        for name in scanner.members():
            if name == "kvs" and scanner.peek() == "[":
                yield from _etcd_entries(scanner, notes)
            elif name not in ("header", "kvs", "count", "more"):
                raise Malformed(scanner.line, f"{name!r} is no part of what `etcdctl get -w json` writes")
            elif scanner.value() is True and name == "more":
                notes.add(scanner.line, "etcd had more keys than these: was etcdctl run with --limit?")


def _etcd_entries(scanner: JsonScanner, notes: Notes) -> Iterator[Record]:
    for _ in scanner.elements():
        scanner.peek()
        line = scanner.line
        fields = dict(_object(line, scanner.value()))
        if fields.get("lease") not in ("0", None):
            notes.add(line, "the key has an etcd lease, and is imported without an expiry")
        yield line, _base64_field(fields, "key", line), _base64_field(fields, "value", line), None

"""Which format a file is in, and its records."""

import io
import re
from collections.abc import Iterator
from pathlib import PurePath

from kvstore.client.errors import BadRequest
from kvstore.client.items import as_key, as_value
from kvstore_api.transfer.exports import FORMAT
from kvstore_api.transfer.json_formats import read_consul, read_etcd, read_json, read_map
from kvstore_api.transfer.lists import read_env, read_keys
from kvstore_api.transfer.records import Notes, Options, Record
from kvstore_api.transfer.strangers import refuse_markup, refuse_prose
from kvstore_api.transfer.tables import SEPARATORS, find_header, read_table
from kvstore_api.transfer.text import Malformed, Text

#: For each value of --format, what it is called and its reader.
FORMATS = {
    "json": ("JSON", read_json),
    "map": ("a JSON map", read_map),
    "env": ("a .env file", read_env),
    "csv": ("a table", read_table),
    "keys": ("a list of keys", read_keys),
    "consul": ("a Consul export", read_consul),
    "etcd": ("etcdctl's output", read_etcd),
}

_EXPORT = re.compile(rf'\{{\s*"format"\s*:\s*"{FORMAT}"')
_ETCD = re.compile(r'\{\s*("count"\s*:\s*"?\d+"?\s*,\s*)?"(header"\s*:\s*\{[^{}]*"cluster_id"|kvs"\s*:\s*\[)')
_OF_ETCD = re.compile(r'"(cluster_id|mod_revision|count)"\s*:')
_FIRST_OF_ARRAY = re.compile(r'\[\s*\{((?:[^"{}]+|"(?:[^"\\]+|\\.)*+")*+)')
#: A key may begin with a "#" too, so one word after it is not enough.
_COMMENT = re.compile(r"\s*#(?!\w+$)")
_ASSIGNMENT = re.compile(r"\s*(?:export\s+)?[A-Za-z_]\w*\s*=(.*)")


def _is_env(text: Text, file: PurePath) -> bool:
    lines = [line for _, line in text.sample() if not _COMMENT.match(line)]
    if file.suffix == ".env" or file.name.split(".")[:2] == ["", "env"]:
        return not lines or any("=" in line for line in lines)
    if file.suffix in (".properties", ".ini", ".toml"):  # They look alike, and have other rules.
        return False
    found = list(map(_ASSIGNMENT.match, lines))
    # A key in base64 ends with "=" too.
    values = [each[1] for each in found if each and each[1].strip("= ")]
    return bool(found and found[0] and values) and sum(map(bool, found)) > len(found) / 2


def _detect(text: Text, name: str, options: Options) -> str:
    file = PurePath(name.lower().removesuffix(".gz"))
    suffix = file.suffix
    head = "\n".join(text.head).lstrip()
    if _EXPORT.match(head):  # whatever name it was given
        return "json"
    refuse_markup(text)
    if suffix in (".csv", ".tsv", ".tab") or options.separator or options.header:
        return "csv"
    if suffix in (".json", ".jsonl", ".ndjson") or re.match(r"\{|\[\s*[\[\]{\"]", head):
        if options.key or options.value:
            return "json"
        if _ETCD.match(head) and _OF_ETCD.search(head):
            return "etcd"
        first = _FIRST_OF_ARRAY.match(head)
        return "consul" if first and re.search(r'"flags"\s*:\s*\d', first[1], re.IGNORECASE) else "json"
    if not (options.key or options.value) and _is_env(text, file):
        return "env"
    if options.key or options.value or find_header(text, options):
        return "csv"
    # Whatever else a file holds would pass for a list of keys, so look for signs that it is none.
    refuse_prose(text, suffix)
    lines = text.sample()
    for separator in SEPARATORS + "=":
        having = [number for number, line in lines if separator in line]
        if len(having) > len(lines) / 2:
            raise Malformed(
                having[0],
                f"most lines have {separator!r}, but there is no header with a 'key' column: "
                "name the key's column with --key, or all columns with --header, "
                "or use --format keys if each whole line is a key",
            )
    return "keys"


class Source:
    """One reading of a file. Iterating gives its records, and raises `Malformed` at the first bad one."""

    def __init__(self, stream: io.BufferedIOBase, name: str, options: Options) -> None:
        self._text = Text(stream, options.encoding, options.skip_lines)
        if not any(line.strip() for line in self._text.head) and len(self._text.head) < 1000:
            raise Malformed(1, "there is nothing to import: the input is empty")
        self._options = options
        self.kind, self._read = FORMATS[options.format or _detect(self._text, name, options)]
        self.notes = Notes()

    def __iter__(self) -> Iterator[Record]:
        for record in self._read(self._text, self._options, self.notes):
            line, key, value, _ = record
            try:
                as_key(key)
                as_value(value)
            except BadRequest as error:
                named = f" (key {key[:60].decode(errors='replace')!r})" * bool(key)
                raise Malformed(line, f"{error}{named}") from None
            yield record

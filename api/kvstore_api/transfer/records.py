"""From a row of a table, or a JSON object, to a key and a value. Nothing is ever retyped."""

import binascii
import math
import time
import unicodedata
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

import orjson

from kvstore.client.batches import NO_VALUE
from kvstore.client.items import MAX_EXPIRES_AT
from kvstore_api.transfer.text import Malformed, abridged

MAX_NOTES = 50


@dataclass(frozen=True)
class Options:
    """What the user has said about the file. None leaves it to be found out."""

    format: str | None = None
    encoding: str | None = None
    key: str | None = None
    value: str | None = None
    separator: str | None = None
    header: str | None = None
    skip_lines: int = 0
    quotes: bool = True


#: Line, key, value and deadline. A plain tuple, since there are millions.
Record = tuple[int, bytes, bytes, float | None]


class Verbatim(str):
    """JSON other than a string, as it was written."""


NULL_NOTE = "the value is JSON's null, and is stored as the text null"


class Notes:
    """What the user should hear about a file that can be imported: each kind once, with its count."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._first: dict[str, int] = {}
        #: Whether it is an export that fails its checksum.
        self.is_altered = False

    def add(self, line: int, note: str) -> None:
        if note in self._counts or len(self._counts) < MAX_NOTES:
            self._counts[note] += 1
            self._first.setdefault(note, line)

    def check_key(self, line: int, key: str) -> None:
        """Point out a key that looks the same as another, which is probably the one that was meant."""
        if key != key.strip():
            self.add(line, "the key begins or ends with white space, which is kept")
        if not unicodedata.is_normalized("NFC", key):
            self.add(line, "the key's letters are not composed (NFC) as keyboards type them, and are kept")

    def lines(self) -> list[str]:
        return [
            f"line {self._first[note]}{f' and {count - 1:,} more' if count > 1 else ''}: {abridged(note)}"
            for note, count in self._counts.items()
        ]


def fold(name: str) -> str:
    """A column's name, without its case and padding."""
    return " ".join(name.split()).casefold()


def names_key(name: str, options: Options) -> bool:
    return fold(name) in ((fold(options.key),) if options.key else ("key", "key_base64"))


def from_base64(text: str, what: str, line: int) -> bytes:
    try:
        return binascii.a2b_base64(text, strict_mode=True)
    except ValueError:
        raise Malformed(line, f"{what} is not base64: {text[:40]!r}") from None


class Layout:
    """Which of a record's fields are what."""

    def __init__(
        self, names: Sequence[str], options: Options, line: int, notes: Notes, keys_alone: bool = False
    ) -> None:
        self._names = names
        self._notes = notes
        self._keys_alone = keys_alone and not options.value
        self._folded = [fold(name) for name in names]
        self._line = line
        self._expires_at = self._ttl = None
        key = self._find(options.key) if options.key else self._find("key", "key_base64")
        if key is None:
            wanted = options.key or "key"
            raise Malformed(line, f"there is no {wanted!r} among {self._listed()}: name the key with --key")
        self._key = key
        self._key_base64 = not options.key and self._folded[key] == "key_base64"
        self._value: int | None = None
        self._value_base64 = False
        if self._keys_alone or (options.key and not options.value):
            if repeated := [name for name, count in Counter(names).items() if count > 1]:
                raise Malformed(line, f"{repeated[0]!r} comes twice: rename one, or pick a --value")
            return
        self._value = self._find(options.value) if options.value else self._find("value", "value_base64")
        keep_all = f"--key {names[key][:40]} stores all but the key as a JSON object"
        if self._value is None:
            wanted = options.value or "value"
            raise Malformed(
                line, f"there is no {wanted!r} among {self._listed()}: pick a --value; {keep_all}"
            )
        used: set[int | None] = {key, self._value}
        if not options.value:
            self._value_base64 = self._folded[self._value] == "value_base64"
            self._expires_at, self._ttl = self._find("expires_at"), self._find("ttl")
            used |= {self._expires_at, self._ttl, self._find("version")}
            if self._find("flags") is not None:
                remedy = "use --format consul if the values are base64, and --value value if they are not"
                raise Malformed(line, f"with its 'flags', this may be from Consul: {remedy}")
        remedy = ", since --value is given" if options.value else f"; {keep_all}"
        for extra in (name for index, name in enumerate(names) if index not in used):
            notes.add(line, f"{extra[:40]!r} is left out{remedy}")

    @property
    def last_needed(self) -> int:
        """The place of the key or the value, whichever comes later."""
        return max(self._key, self._value or 0)

    def _find(self, *wanted: str) -> int | None:
        exact = [index for index, name in enumerate(self._names) if name in wanted]
        loose = [index for index, name in enumerate(self._folded) if name in map(fold, wanted)]
        found = exact or loose
        if len(found) > 1:
            first, second = (self._names[index] for index in found[:2])
            raise Malformed(self._line, f"there is both {first!r} and {second!r}: keep one of them")
        return found[0] if found else None

    def _listed(self) -> str:
        return (
            ", ".join(repr(name[:40]) for name in self._names[:12]) or "its fields, of which there are none"
        )

    def record(self, cells: Sequence[str], line: int) -> Record:
        key = cells[self._key]
        if isinstance(key, Verbatim) and key[0] in "n[{":
            raise Malformed(line, f"the key is {key[:40]}, and must be a string or a number")
        try:
            key_bytes = from_base64(key, "the key", line) if self._key_base64 else key.encode()
            if self._value is None:
                return line, key_bytes, NO_VALUE if self._keys_alone else self._others(cells), None
            value = cells[self._value]
            value_bytes = from_base64(value, "the value", line) if self._value_base64 else value.encode()
        except (UnicodeEncodeError, orjson.JSONEncodeError):
            raise Malformed(line, "a string has a lone surrogate, which UTF-8 cannot hold") from None
        if value == "null" and isinstance(value, Verbatim):
            self._notes.add(line, NULL_NOTE)
        if self._expires_at is None and self._ttl is None:
            return line, key_bytes, value_bytes, None
        return line, key_bytes, value_bytes, self._deadline(cells, line)

    def _others(self, cells: Sequence[str]) -> bytes:
        fields = {
            name: orjson.Fragment(cell.encode()) if isinstance(cell, Verbatim) else cell
            for index, (name, cell) in enumerate(zip(self._names, cells, strict=True))
            if index != self._key
        }
        return orjson.dumps(fields)

    def _deadline(self, cells: Sequence[str], line: int) -> float | None:
        expires_at, ttl = (
            "" if index is None or cells[index].strip() == "null" else cells[index].strip()
            for index in (self._expires_at, self._ttl)
        )
        if ttl and expires_at:
            raise Malformed(line, "there is both a ttl and an expires_at: keep one of them")
        if ttl:
            if not 0 < _number(ttl) < 3e9:
                raise Malformed(
                    line, f"ttl is {ttl[:40]!r}, and must be seconds above zero, or empty for never"
                )
            return time.time() + float(ttl)
        return _moment(expires_at, line) if expires_at else None


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _moment(text: str, line: int) -> float:
    what = f"expires_at is {text[:40]!r}"
    if math.isnan(unix_s := _number(text)):
        with suppress(ValueError):
            moment = datetime.fromisoformat(text.upper().replace(" UTC", "Z"))
            if moment.tzinfo is None:
                raise Malformed(
                    line, f"{what}, which is ambiguous without a time zone: write it as 2030-01-01T00:00Z"
                )
            unix_s = moment.timestamp()
    # The upper bound catches milliseconds. Zero often means "never", and must not read as "long ago".
    if not 0 < unix_s <= MAX_EXPIRES_AT:
        forms = "Unix seconds or a time such as 2030-01-01T00:00Z, before the year 2255"
        raise Malformed(line, f"{what}, and must be {forms}, or empty for never")
    return unix_s

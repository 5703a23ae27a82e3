"""Files with one entry a line: lists of keys, and .env files."""

import io
import re
from collections.abc import Iterator

from kvstore.client.batches import NO_VALUE
from kvstore_api.transfer.records import Notes, Options, Record
from kvstore_api.transfer.text import Malformed, Text, count_lines

#: The parser takes a file whole, and is slow on a long run of blanks.
_MAX_ENV_CHARS = 1 << 20
_LONG_BLANK = re.compile(r"[^\S\r\n]{256}")


def read_keys(text: Text, options: Options, notes: Notes) -> Iterator[Record]:
    """Any text passes for a list of keys, so only one that the user called so may empty a key."""
    value = b"" if options.format else NO_VALUE
    if not options.format:
        _note_doubts(text, notes)
    for number, line in enumerate(text.lines(), text.line):
        key = line.lstrip("\ufeff").rstrip("\r\n")
        if key.strip():
            notes.check_key(number, key)
            yield number, key.encode(), value, None


def _note_doubts(text: Text, notes: Notes) -> None:
    sample = text.sample()
    remedies = {
        ":": "if this is from `consul kv get -recurse`, import the output of `consul kv export` instead, "
        "and for other pairs add --header key,value --separator :",
        " ": "if each line is a key and a value, add --header key,value --separator ' '",
    }
    for mark, remedy in remedies.items():
        having = [(number, line) for number, line in sample if mark in line.strip()]
        if len(having) > len(sample) / 2:
            number, line = having[0]
            return notes.add(number, f"the whole line became the key {line[:60]!r}, with no value; {remedy}")
    odd, even = ([line for _, line in sample[first::2]] for first in (0, 1))
    if (
        even
        and odd == sorted(odd)
        and all("/" in line for line in odd)
        and not all("/" in line for line in even)
    ):
        remedy = "if this is etcdctl's plain output, run that again with `-w json`"
        notes.add(sample[1][0], f"each line became a key with no value, also {even[0][:60]!r}; {remedy}")


def read_env(text: Text, options: Options, notes: Notes) -> Iterator[Record]:
    from dotenv.parser import parse_stream

    first, source = text.line, ""
    while chunk := text.chunk(_MAX_ENV_CHARS):
        if len(source := source + chunk) > _MAX_ENV_CHARS:
            raise Malformed(first, "a .env file may have 1 MiB: use JSON Lines for more")
    if blank := _LONG_BLANK.search(source):
        raise Malformed(first + count_lines(source, 0, blank.start()), "there are 256 blanks in a row")
    for name, value, (original, start), failed in parse_stream(io.StringIO(source, newline="")):
        line = first + start - 1 + count_lines(original, 0, len(original) - len(original.lstrip()))
        name = name and name.lstrip("\ufeff")
        if failed or (name and value is None):
            raise Malformed(line, f"expected NAME=value, and any quote to end, in {original.strip()[:60]!r}")
        if name and value is not None:
            if "${" in value:
                notes.add(line, "the value names a variable, which is kept as it is written")
            yield line, name.encode(), value.encode(), None

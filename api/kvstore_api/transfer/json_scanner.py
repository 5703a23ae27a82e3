"""Reads JSON of any size a piece at a time, with line numbers, and with numbers as they were written."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from kvstore.client.items import MAX_VALUE_BYTES
from kvstore_api.transfer.records import Verbatim
from kvstore_api.transfer.text import LINE_END, MAX_RECORD_CHARS, Malformed, Text, count_lines

CHUNK_CHARS = 1 << 16
#: Parsed whole, a longer object or array could take forty times its length in memory.
_SMALL_CHARS = 1 << 18
_MAX_FIELDS = 100_000

_NOT_SPACE = re.compile(r"[^ \t\r\n\ufeff]")


class Fields(list[tuple[str, Any]]):
    """An object's members in order, so that a repeated name is seen."""


def _refuse(constant: str) -> None:
    raise ValueError(f"{constant} is not JSON: put it in quotes")


_decode = json.JSONDecoder(
    object_pairs_hook=Fields, parse_int=Verbatim, parse_float=Verbatim, parse_constant=_refuse
).raw_decode

#: Finds where a value ends, and keeps as little of it as it can.
_skim = json.JSONDecoder(
    object_pairs_hook=bool, parse_int=bool, parse_float=bool, parse_constant=_refuse
).raw_decode


class _TooLong(Exception):
    """A value does not end within the length that was allowed."""


class JsonScanner:
    """Walks a JSON document a value at a time, so that it need not fit in memory."""

    def __init__(self, text: Text) -> None:
        self._text = text
        self._buffer = ""
        self._at = 0
        self._start = 0
        #: Where `rewinding` will return to. The buffer is kept from there on.
        self._kept: int | None = None
        self.line = text.line

    def _fill(self, most: int = MAX_RECORD_CHARS) -> bool:
        """Read on, unless the input has ended or the buffer has `most` characters still to scan."""
        dropped, ahead = self._at if self._kept is None else self._kept, len(self._buffer) - self._at
        if ahead >= most or len(self._buffer) - dropped >= MAX_RECORD_CHARS:
            raise _TooLong
        chunk = self._text.chunk(
            max(CHUNK_CHARS, min(len(self._buffer) - dropped, most - ahead, _SMALL_CHARS * 4))
        )
        if chunk:
            self._buffer, self._at = self._buffer[dropped:] + chunk, self._at - dropped
            self._kept = self._kept and 0
        return bool(chunk)

    @contextmanager
    def rewinding(self) -> Iterator[None]:
        """What is read within the block can be read again after it."""
        self._kept, line = self._at, self.line
        try:
            yield
        finally:
            self._at, self._kept, self.line = self._kept or 0, None, line

    def _advance(self, to: int) -> None:
        self.line += count_lines(self._buffer, self._at, to)
        self._at = to

    def peek(self) -> str:
        """The next character that is not white space, or none at the end."""
        while not (found := _NOT_SPACE.search(self._buffer, self._at)):
            self._advance(len(self._buffer))
            if not self._read_on():
                return ""
        if found.start() > self._at:
            self._advance(found.start())
        return found[0]

    def after_bracket(self) -> str:
        """Like `peek`, for the character after the next."""
        while not (found := _NOT_SPACE.search(self._buffer, self._at + 1)):
            if not self._read_on():
                return ""
        return found[0]

    def _read_on(self) -> bool:
        try:
            return self._fill()
        except _TooLong:
            raise Malformed(self.line, "the record is too long to be one item") from None

    def take(self, *expected: str) -> str:
        if (found := self.peek()) not in expected:
            instead = f"found {found!r}" if found else "the file ends: is it cut off?"
            raise Malformed(self.line, f"expected {' or '.join(map(repr, expected))}, but {instead}")
        self._at += 1
        return found

    def value(self) -> Any:
        """The next value, whole. An object is `Fields`, and a number is `Verbatim`.

        So is a long array, and all but the strings in a long object.
        """
        if (first := self.peek()) == '"':
            return self.cell()
        try:
            return self._parse(_decode, _SMALL_CHARS)
        except _TooLong:
            return self._long_object() if first == "{" else self.cell()

    def cell(self) -> str:
        """The next value: a string for what it says, and all else as it was written."""
        is_string = self.peek() == '"'
        try:
            value = self._parse(_skim, MAX_RECORD_CHARS if is_string else MAX_VALUE_BYTES + 16)
        except _TooLong:
            raise Malformed(self.line, "the value is too long: the limit is 4 MiB") from None
        return value if is_string else Verbatim(self._buffer[self._start : self._at])

    def _long_object(self) -> Fields:
        fields, chars, line = Fields(), 0, self.line
        for name in self.members():
            fields.append((name, cell := self.cell()))
            chars += len(name) + len(cell)
            if chars > MAX_RECORD_CHARS or len(fields) > _MAX_FIELDS:
                raise Malformed(line, "the record is too long to be one item")
        return fields

    def _parse(self, decode: Callable[[str, int], tuple[Any, int]], most: int) -> Any:
        while True:
            try:
                value, end = decode(self._buffer, self._at)
            except json.JSONDecodeError as error:
                # Only an open string, or a fault at the very end, can be mended by reading on.
                open_ended = error.pos > len(self._buffer) - 16 or error.msg.startswith("Unterminated")
                if open_ended and self._fill(most):
                    continue
                raise self._malformed(error) from None
            except RecursionError:
                raise Malformed(
                    self.line, "the JSON is nested too deeply, past the recursion limit"
                ) from None
            except ValueError as error:
                raise Malformed(self.line, str(error)) from None
            # A number may go on in the next chunk.
            if not (self._buffer[end - 1].isdigit() and end > len(self._buffer) - 3 and self._fill(most)):
                self._start = self._at
                self._advance(end)
                return value

    def whole_lines(self) -> Iterator[tuple[int, Any]]:
        """A shortcut: the objects at hand that each fill the rest of a line, with their lines."""
        buffer = self._buffer
        while buffer.startswith("{", self._at):
            try:
                value, end = _decode(buffer, self._at)
            except (ValueError, RecursionError):
                return
            if not (line_end := LINE_END.match(buffer, end)) or count_lines(buffer, self._at, end):
                return
            self._start, self._at = self._at, line_end.end()
            self.line += 1
            yield self.line - 1, value

    def _malformed(self, error: json.JSONDecodeError) -> Malformed:
        below = count_lines(self._buffer, self._at, error.pos)
        reason = error.msg.removesuffix(" at").removesuffix(" starting")
        where = f", on line {self.line + below}" if below else ""
        cut = error.pos >= len(self._buffer.rstrip()) or error.msg.startswith("Unterminated")
        hint = ": is the file cut off?" if cut else ""
        return Malformed(self.line, f"this is not valid JSON ({reason[0].lower()}{reason[1:]}{where}){hint}")

    def cells(self, values: Sequence[Any]) -> Sequence[str]:
        """The values of the object just read: strings for what they say, all else as it was written."""
        for value in values:
            if not isinstance(value, str):
                return self._cells_from_source()
        return values

    def _cells_from_source(self) -> list[str]:
        place = self.line, self._at
        self._at = self._start
        cells = [self.cell() for _ in self.members()]
        self.line, self._at = place
        return cells

    def elements(self) -> Iterator[None]:
        """Stops before each element of an array, for the caller to read it."""
        self.take("[")
        if self.peek() == "]":
            self.take("]")
            return
        yield
        while self.take(",", "]") == ",":
            yield

    def members(self) -> Iterator[str]:
        """Gives each name of an object, and stops for the caller to read its value."""
        self.take("{")
        if self.peek() == "}":
            self.take("}")
            return
        while True:
            if self.peek() != '"':
                self.take('"')
            name = self.value()
            self.take(":")
            yield name
            if self.take(",", "}") == "}":
                return

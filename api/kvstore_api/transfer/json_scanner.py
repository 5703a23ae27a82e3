"""Reads JSON of any size a piece at a time, with line numbers, and with numbers as they were written."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from kvstore_api.transfer.records import Verbatim
from kvstore_api.transfer.text import MAX_RECORD_CHARS, Malformed, Text, count_lines

CHUNK_CHARS = 1 << 16

_NOT_SPACE = re.compile(r"[^ \t\r\n\ufeff]")


class Fields(list[tuple[str, Any]]):
    """An object's members in order, so that a repeated name is seen."""


def _refuse(constant: str) -> None:
    raise ValueError(f"{constant} is not JSON: put it in quotes")


_decode = json.JSONDecoder(
    object_pairs_hook=Fields, parse_int=Verbatim, parse_float=Verbatim, parse_constant=_refuse
).raw_decode


class JsonScanner:
    """Walks a JSON document a value at a time, so that it need not fit in memory."""

    def __init__(self, text: Text) -> None:
        self._text = text
        self._buffer = ""
        self._at = 0
        self._start = 0
        self.line = text.line

    def _fill(self) -> bool:
        rest = self._buffer[self._at :]
        if len(rest) >= MAX_RECORD_CHARS:
            return False
        chunk = self._text.chunk(max(CHUNK_CHARS, min(len(rest), MAX_RECORD_CHARS - len(rest))))
        if chunk:
            self._buffer, self._at = rest + chunk, 0
        return bool(chunk)

    def _advance(self, to: int) -> None:
        self.line += count_lines(self._buffer, self._at, to)
        self._at = to

    def peek(self) -> str:
        """The next character that is not white space, or none at the end."""
        while not (found := _NOT_SPACE.search(self._buffer, self._at)):
            self._advance(len(self._buffer))
            if not self._fill():
                return ""
        if found.start() > self._at:
            self._advance(found.start())
        return found[0]

    def take(self, *expected: str) -> str:
        if (found := self.peek()) not in expected:
            instead = f"found {found!r}" if found else "the file ends: is it cut off?"
            raise Malformed(self.line, f"expected {' or '.join(map(repr, expected))}, but {instead}")
        self._at += 1
        return found

    def value(self) -> Any:
        """The next value, whole. An object is `Fields`, and a number is `Verbatim`."""
        self.peek()
        while True:
            try:
                value, end = _decode(self._buffer, self._at)
            except json.JSONDecodeError as error:
                # Only an open string, or a fault at the very end, can be mended by reading on.
                open_ended = error.pos > len(self._buffer) - 16 or error.msg.startswith("Unterminated")
                if open_ended and self._fill():
                    continue
                raise self._malformed(error, open_ended) from None
            except (ValueError, RecursionError) as error:
                raise Malformed(self.line, str(error)) from None
            # A number may go on in the next chunk.
            if not (isinstance(value, Verbatim) and end > len(self._buffer) - 3 and self._fill()):
                self._start = self._at
                self._advance(end)
                return value

    def whole_lines(self) -> Iterator[tuple[int, Any]]:
        """A shortcut: the objects at hand that each fill the rest of a line, with their lines."""
        buffer = self._buffer
        while buffer.startswith("{", self._at) and (line_end := buffer.find("\n", self._at)) >= 0:
            try:
                value, end = _decode(buffer, self._at)
            except (ValueError, RecursionError):
                return
            if end != line_end and buffer[end : line_end + 1] != "\r\n":
                return
            self._start, self._at = self._at, line_end + 1
            self.line += 1
            yield self.line - 1, value

    def _malformed(self, error: json.JSONDecodeError, open_ended: bool) -> Malformed:
        if open_ended and len(self._buffer) - self._at >= MAX_RECORD_CHARS:
            return Malformed(self.line, "the record is too long to be one item")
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
        cells = []
        for _ in self.members():
            value = self.value()
            cells.append(value if isinstance(value, str) else Verbatim(self._buffer[self._start : self._at]))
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

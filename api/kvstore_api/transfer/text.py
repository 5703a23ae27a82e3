"""The one place where an import's bytes become text: gzip, byte-order marks, encodings and line ends."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Any

from kvstore_api.textfile import BYTE_ORDER_MARKS

#: A format is recognised from this much of the file.
HEAD_BYTES = 1 << 16
#: The longest line or JSON record. A value of 4 MiB can take six times that when escaped.
MAX_RECORD_CHARS = 26 << 20

_MARKS = [*BYTE_ORDER_MARKS, (codecs.BOM_UTF8, "utf-8-sig")]
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or a zip archive: save the sheet as CSV, or unpack the archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook: save the sheet as CSV",
    b"\xfd7zXZ\0": "compressed with xz: pipe it through `xz -dc`",
    b"\x28\xb5\x2f\xfd": "compressed with zstd: pipe it through `zstd -dc`",
}
_BOLT = b"\xed\xda\x0c\xed"

# A decoder works ahead of the lines, so it marks bad bytes, and the line that holds the mark is refused.
_BAD = "\udcff"
codecs.register_error("kvstore.mark", lambda error: (_BAD, getattr(error, "end", 0)))
LINE_END = re.compile(r"\r\n?|\n")
_LINE = re.compile(r"[^\r\n]*+(?:\r\n?|\n)|[^\r\n]++")


def abridged(message: str) -> str:
    """A message may quote a name of any length. Its cause stands at its start, and its remedy at its end."""
    return message if len(message) <= 600 else f"{message[:200]}…{message[-300:]}"


class Malformed(Exception):
    """The input cannot be read from this line on."""

    def __init__(self, line: int, reason: str) -> None:
        super().__init__(f"line {line}: {abridged(reason)}")


class _Rejoined(io.RawIOBase):
    """A stream with its first bytes put back, since a pipe cannot seek."""

    def __init__(self, head: bytes, rest: io.BufferedIOBase) -> None:
        self._head = io.BytesIO(head)
        self._rest = rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._head.readinto(buffer) or self._rest.readinto1(buffer)


def _encoding_of(head: bytes, given: str | None) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if given:
        return given
    # Text has no zero bytes of its own, so those on one side only are the upper halves of UTF-16.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 + 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def count_lines(text: str, start: int = 0, end: int | None = None) -> int:
    return text.count("\n", start, end) or text.count("\r", start, end)


class Text:
    """A stream's text, to be read once, by lines or by chunks."""

    def __init__(self, stream: io.BufferedIOBase, encoding: str | None, skip_lines: int) -> None:
        #: The number of the line that is read next.
        self.line = 1
        head = stream.read(HEAD_BYTES)
        if head.startswith(b"\x1f\x8b"):
            stream = gzip.GzipFile(fileobj=io.BufferedReader(_Rejoined(head, stream)))
            head = self._unpack(stream.read, HEAD_BYTES)
        for magic, what in _NOT_TEXT.items():
            if head.startswith(magic):
                raise Malformed(1, f"this is {what}")
        if head[16:20] == _BOLT:
            raise Malformed(
                1, "this is a snapshot of etcd: import the output of `etcdctl get -w json` instead"
            )
        self._encoding = _encoding_of(head, encoding)
        whole = io.BufferedReader(_Rejoined(head, stream), HEAD_BYTES)
        self._text = io.TextIOWrapper(whole, self._encoding, "kvstore.mark", newline="")
        for _ in range(skip_lines):
            if not self._unpack(self._text.readline, MAX_RECORD_CHARS):
                raise Malformed(self.line, f"the file ends within the {skip_lines} lines to be skipped")
            self.line += 1
        #: Taken from the stream for `head`, and not yet read by anybody.
        self._ahead: str = self._unpack(self._text.read, HEAD_BYTES)
        #: The first lines, to look at. The last of them may be cut short.
        self.head = LINE_END.split(self._ahead.replace(_BAD, "\ufffd").lstrip("\ufeff"))
        self._head_line = self.line
        if self._encoding == "utf-8" and not encoding and b"\0" in head:
            line = head.count(b"\n", 0, head.index(0)) + 1
            raise Malformed(
                line, "there is a zero byte: if this is text, give its --encoding, such as utf-16-le"
            )

    def sample(self) -> list[tuple[int, str]]:
        """The first lines that are not blank, with their numbers."""
        filled = [each for each in enumerate(self.head, self._head_line) if each[1].strip()]
        return filled[:50] or [(self._head_line, "")]

    def lines(self) -> Iterator[str]:
        """Each line, with its line end."""
        rest = iter(partial(self._unpack, self._text.readline, MAX_RECORD_CHARS), "")
        ahead, self._ahead = self._ahead + next(rest, ""), ""  # That completes the head's last line.
        for line in chain(_LINE.findall(ahead), rest):
            if len(line) >= MAX_RECORD_CHARS:
                raise Malformed(self.line, "the line is too long to be one item")
            self._check(line)
            self.line += 1
            yield line

    def chunk(self, chars: int) -> str:
        chunk = self._take(chars)
        if chunk.endswith("\r"):  # split, a CRLF would count as two lines
            chunk += self._take(1)
        self._check(chunk)
        self.line += count_lines(chunk)
        return chunk

    def _take(self, chars: int) -> str:
        taken, self._ahead = self._ahead[:chars], self._ahead[chars:]
        return taken or self._unpack(self._text.read, chars)

    def _check(self, text: str) -> None:
        if not text.isascii() and (at := text.find(_BAD)) >= 0:
            name = self._encoding.removesuffix("-sig").upper()
            remedy = "name the file's encoding with --encoding, such as cp1252 for Western European Windows"
            raise Malformed(self.line + count_lines(text, 0, at), f"this is not valid {name}: {remedy}")

    def _unpack(self, read: Callable[[int], Any], size: int) -> Any:
        try:
            return read(size)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise Malformed(
                self.line, "the gzip data is cut off or damaged, here or a little later"
            ) from None
        except UnicodeError as error:  # such as UTF-16 that does not say its byte order
            raise Malformed(self.line, f"{error}: give an exact --encoding, such as utf-16-le") from None

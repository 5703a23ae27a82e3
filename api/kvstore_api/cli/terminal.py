"""Output for people: nothing that a user stored can move the cursor, and tables line up."""

import shutil
import sys
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from itertools import zip_longest

_ESCAPES = {"\\": "\\\\", "\n": "\\n", "\r": "\\r", "\t": "\\t"}


def _escape(char: str) -> str:
    code = ord(char)
    if code < 0x80 or 0xDC80 <= code <= 0xDCFF:  # the latter stand for bytes that are not UTF-8
        return f"\\x{code & 0xFF:02x}"
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"


def shown(data: bytes, keep: str = "") -> str:
    """Bytes as text, with a backslash escape for all that is not printable and not in `keep`."""
    text = data.decode(errors="surrogateescape")
    if text.isprintable() and "\\" not in text:
        return text
    return "".join(
        c if c in keep else _ESCAPES.get(c) or (c if c.isprintable() else _escape(c)) for c in text
    )


def one_line(message: str) -> str:
    return "".join(c if c.isprintable() else _ESCAPES.get(c) or _escape(c) for c in message)


def json_for_a_terminal(lines: bytes) -> bytes:
    """The same JSON, with escapes for the control characters that it may hold as they are."""
    import json

    return "".join(
        c if c.isprintable() or c == "\n" else json.dumps(c)[1:-1] for c in lines.decode()
    ).encode()


def say(message: str) -> None:
    """Tell the user something that is not the command's result."""
    print(one_line(message), file=sys.stderr)


def width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def clip(text: str, columns: int) -> str:
    if width(text) <= columns:
        return text
    text = text[: columns - 1]
    while width(text) >= columns:
        text = text[:-1]
    return text + "…"


def widths_of(rows: Iterable[Sequence[str]]) -> list[int]:
    return [max(map(width, column)) for column in zip(*rows, strict=True)]


def aligned(row: Sequence[str], widths: Sequence[int]) -> str:
    return "  ".join(
        cell + " " * (room - width(cell)) for cell, room in zip(row, widths, strict=True)
    ).rstrip()


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """On a terminal, the widest columns give way until it fits, and their cells go on in further lines."""
    widths = widths_of(rows)
    room = shutil.get_terminal_size().columns - 2 * (len(widths) - 1) if sys.stdout.isatty() else sum(widths)
    # Words are broken only if the table does not fit otherwise.
    words = widths_of([[max(cell.split() or [""], key=width) for cell in row] for row in rows])
    for least in (words, [4] * len(widths)):
        while sum(widths) > room and (wide := [n for n, each in enumerate(widths) if each > least[n]]):
            widths[max(wide, key=widths.__getitem__)] -= 1
    for row in rows:
        for line in zip_longest(*map(_folded, row, widths), fillvalue=""):
            print(aligned(line, widths))


def _folded(cell: str, columns: int) -> list[str]:
    lines = []
    while width(cell) > columns:
        fitting = next(count for count in range(columns, 0, -1) if width(cell[:count]) <= columns)
        end = space if (space := cell.rfind(" ", 1, fitting + 1)) > 0 else fitting
        lines.append(cell[:end])
        cell = cell[end:].removeprefix(" ")
    return [*lines, cell]


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def size(count: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if count < 1024:
            return f"{count:.0f} B" if unit == "B" else f"{count:.1f} {unit}"
        count /= 1024
    return f"{count:.1f} TiB"


def moment(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")

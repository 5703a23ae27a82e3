"""Output for people: nothing that a user stored can move the cursor, and tables line up."""

import sys
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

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
    widths = widths_of(rows)
    for row in rows:
        print(aligned(row, widths))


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

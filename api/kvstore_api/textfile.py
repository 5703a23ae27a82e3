"""Reading an operator's files, however their editor saved them."""

from __future__ import annotations

import codecs
import re
import tomllib
from difflib import get_close_matches
from pathlib import Path
from typing import Any

_MAX_FILE_BYTES = 4 << 20
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


class ConfigError(Exception):
    """The node cannot run as it was told to. The message names the cause, and never holds a secret."""


def read_text(path: Path) -> str:
    """The file's text, without a byte-order mark and with every line ending as a newline."""
    try:
        with open(path, "rb") as file:
            data = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > _MAX_FILE_BYTES:
        raise ConfigError(f"{path} is over {_MAX_FILE_BYTES >> 20} MiB; is it the right file?")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{path}, line {line}: not {encoding.upper()} text; save it as UTF-8") from None
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").removesuffix("\x1a"))


def _encoding(data: bytes) -> str:
    for mark, encoding in BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # These files start with an ASCII character, so a zero byte shows UTF-16 that has no mark.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(data.find(0, 0, 2), "utf-8")


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path) + "\n"  # So that an error on the last line names that line.
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        pasted = re.search("[\xa0\u2018\u2019\u201c\u201d]", text)
        hint = "; it has a no-break space or a curly quote, so retype that" if pasted else ""
        raise ConfigError(f"{path} is not valid TOML: {error}{hint}") from None


def refuse_unknown_keys(table: dict[str, Any], known: list[str], where: str) -> None:
    for key in table:
        if key not in known:
            close = get_close_matches(key.lower(), known, n=1)
            hint = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(known)}"
            raise ConfigError(f"{where}: unknown key {key!r}; {hint}")

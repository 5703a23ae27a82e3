"""Logs on standard error: one line an event, as text or JSON, with priorities where the journal reads it."""

from __future__ import annotations

import json
import logging
import os
import re
from datetime import UTC, datetime
from logging.handlers import WatchedFileHandler
from pathlib import Path

from kvstore_api.textfile import ConfigError

_SYSLOG_PRIORITY = {"DEBUG": 7, "INFO": 6, "WARNING": 4, "ERROR": 3, "CRITICAL": 2}
_UNPRINTABLE = re.compile("[^ -~]")


def configure(level: str, style: str, audit_file: Path | None = None) -> None:
    """The audit log's lines are JSON whatever the style, and no level hides them."""
    try:
        audit = WatchedFileHandler(audit_file) if audit_file else logging.StreamHandler()
    except OSError as error:
        raise ConfigError(f"cannot write the audit_file {audit_file}: {error.strerror}") from None
    audit_log = logging.getLogger("kvstore.audit")
    audit_log.handlers, audit_log.propagate = [audit], False
    audit_log.setLevel(logging.INFO)
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(style == "json", _writes_to_journal()))
    # The libraries' own debug lines quote what clients sent.
    logging.basicConfig(level=max(logging.WARNING, getattr(logging, level.upper())), handlers=[handler])
    for name in ("kvstore", "kvstore_api", "kvstore_storage"):
        logging.getLogger(name).setLevel(level.upper())


def _writes_to_journal() -> bool:
    stream = os.fstat(2)
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def _printable(text: str) -> str:
    return _UNPRINTABLE.sub(lambda m: m[0] if m[0].isprintable() else ascii(m[0])[1:-1], text)


class _Formatter(logging.Formatter):
    """Makes one line of a record, as text or as JSON."""

    def __init__(self, as_json: bool, journal: bool) -> None:
        super().__init__()
        self._as_json = as_json
        self._journal = journal

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"
        level, message = record.levelname.lower(), record.getMessage()
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if self._as_json:
            event = {"time": time, "level": level, "logger": record.name, "message": message}
            lines = [json.dumps(event | ({"traceback": trace} if trace else {}))]
        else:
            lines = [message if self._journal else f"{time} {level:<7} {message}"]
            lines += ["  " + line for line in trace.splitlines()]
        priority = f"<{_SYSLOG_PRIORITY.get(record.levelname, 6)}>" if self._journal else ""
        return "\n".join(priority + _printable(line) for line in lines)

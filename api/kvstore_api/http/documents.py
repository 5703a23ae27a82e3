"""Bytes in JSON: a field holds valid UTF-8 as it is, and anything else under its name plus `_base64`."""

from __future__ import annotations

from typing import Any

from kvstore.client.items import write_field
from kvstore.operations import Change
from kvstore.records import HEADER, Row

Document = dict[str, Any]


def of_item(key: bytes, value: bytes | None, version: int, expires_us: int) -> Document:
    document: Document = {}
    write_field(document, "key", key)
    if value is not None:
        write_field(document, "value", value)
    document["version"] = version
    if expires_us:
        document["expires_at"] = expires_us / 1e6
    return document


def of_change(change: Change) -> Document:
    if change.value is not None or change.touch:
        return of_item(change.key, change.value, change.version, change.expires_us)
    return of_item(change.key, None, change.version, 0) | ({"expired": True} if change.expires_us else {})


def of_rows(rows: list[Row], keys_only: bool, folded: bool) -> list[Document]:
    unpack, size = HEADER.unpack_from, HEADER.size
    if not keys_only and not folded:
        try:  # Most pages are all text, and for those a call a row would double the cost.
            return [
                {"key": key.decode(), "value": record[size:].decode(), "version": header[0]}
                if not (header := unpack(record))[1]
                else of_item(key, record[size:], *header)
                for key, record in rows
            ]
        except UnicodeDecodeError:
            pass
    return [
        of_item(key, None if keys_only else record[size:], *unpack(record))
        if record
        else of_report({"prefix": key})
        for key, record in rows
    ]


def of_report(report: Any) -> Any:
    """Nested dicts and lists, with the rule applied to every field of bytes."""
    if isinstance(report, list | tuple):
        return [of_report(entry) for entry in report]
    if not isinstance(report, dict):
        return report
    document: Document = {}
    for name, value in report.items():
        if isinstance(value, bytes):
            write_field(document, name, value)
        else:
            document[name] = of_report(value)
    return document

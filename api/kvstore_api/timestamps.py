"""Times as RFC 3339 writes them."""

import re
from datetime import UTC, datetime, timedelta

# A plus that a URL does not escape arrives as a space.
_TIME = re.compile(r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,12})?)?)(Z|[-+ ]\d\d:?\d\d)?", re.ASCII)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class NoZone(ValueError):
    """It is a time, but could be that of any place."""


def unix_us_in(text: str) -> int:
    """Raises `ValueError`."""
    if not (found := _TIME.fullmatch(text.upper())):
        raise ValueError(text)
    moment = datetime.fromisoformat(found[1] + (found[2] or "").replace(" ", "+"))
    if moment.tzinfo is None:
        raise NoZone(text)
    return (moment - _EPOCH) // timedelta(microseconds=1)


def time_text(unix_us: int) -> str:
    """Rounded down to the millisecond."""
    return (
        (_EPOCH + timedelta(microseconds=unix_us)).isoformat(timespec="milliseconds").replace("+00:00", "Z")
    )

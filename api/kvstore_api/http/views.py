"""Which state a read is of: the present, a snapshot, or a moment of the past."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from kvstore.keys import Span
from kvstore.operations import Failure, Moment, Time, View, view_at
from kvstore_api.http import parameters
from kvstore_api.http.exchange import Exchange
from kvstore_api.http.parameters import bad_request
from kvstore_api.timestamps import NoZone, unix_us_in

_EXAMPLE = "2030-01-05T14:02:00Z"


def moment_of(name: str, text: bytes) -> Moment:
    if text == b"now":
        return Time()
    if text.isdigit():
        return parameters.version(text, name)
    try:
        return Time(unix_us_in(text.decode()))
    except NoZone:
        raise bad_request(f"{name} has no time zone; end it with Z or an offset, as in {_EXAMPLE}") from None
    except ValueError:
        message = f"{name} is {parameters.quoted(text)}; write a version, now, or a time such as {_EXAMPLE}"
        raise bad_request(message) from None


def moment_in(query: dict[str, bytes]) -> Moment | None:
    if "at" not in query:
        return None
    if "snapshot" in query:
        raise bad_request("a snapshot has its own moment; give at or snapshot, not both")
    return moment_of("at", query["at"])


async def resolve(exchange: Exchange, span: Span, moment: Moment) -> View:
    """The answer then names the version."""
    exchange.read_at = version = await exchange.service.node.database.version_at(span, moment)
    return view_at(version)


@asynccontextmanager
async def naming_the_oldest(exchange: Exchange, span: Span) -> AsyncIterator[None]:
    """One slice's refusal gives only its own oldest version, and another's may be later."""
    try:
        yield
    except Failure as failure:
        if failure.oldest:
            with suppress(Failure):
                failure.oldest = max(failure.oldest, await exchange.service.node.database.oldest(span))
        raise

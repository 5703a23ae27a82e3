"""What the client commands share: their options, their client, and how errors become exit statuses."""

import functools
import io
import os
import re
import sys
from collections.abc import Callable
from datetime import UTC, date, datetime, timedelta
from typing import Any, NoReturn

import click
import orjson

from kvstore import BadRequest, Client, Error, OutcomeUnknown, Past, Snapshot, Unauthenticated, Unavailable
from kvstore.client import batches, calls, past, transactions
from kvstore.client.cluster_map import DEFAULT_ENDPOINT
from kvstore.client.items import Json, as_seconds
from kvstore.client.session import DEFAULT_TIMEOUT_S, Attempts, Session, json_of
from kvstore.client.snapshots import DEFAULT_TTL_S, Lease
from kvstore.client.steps import Plan, T
from kvstore_api.cli.terminal import json_for_a_terminal, say
from kvstore_api.durations import seconds_in

REFUSED, UNREACHABLE, INTERRUPTED = 1, 3, 130

Command = Callable[..., None]


class CommandClient(Client):
    """A client with the calls that only the command line makes."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._session.first_contact_s = 1.0  # someone is waiting, and the endpoint may well be wrong

    @property
    def session(self) -> Session:
        return self._session

    def run(self, plan: Plan[T]) -> T:
        return self._driver.run(plan)

    def size_of(
        self, bounds: dict[str, bytes], stale: bool = False, version: int | None = None
    ) -> tuple[int, int]:
        return self._driver.run(calls.measure(self._session, bounds, stale, version))

    def past_of(self, bounds: dict[str, bytes], at: int | datetime | str, stale: bool = False) -> Past:
        """Only the slices of these keys need be up."""
        if stale:
            raise click.UsageError("give --at or --stale, not both")
        moment = None if isinstance(at, str) else at
        return self.at(self._driver.run(past.version_at(self._session, moment, bounds)))

    def send_transaction(self, operations: list[Json]) -> list[Json]:
        return self._driver.run(transactions.send(self._session, operations, None))

    def snapshot_within(self, bounds: dict[str, bytes], most_s: float) -> Snapshot:
        lease = Lease(self._session, bounds, DEFAULT_TTL_S)
        self._driver.run(lease.take(most_s))
        return Snapshot(self._driver.run, lease)

    def first_with_a_value(self, keys: list[bytes]) -> bytes | None:
        """It holds one answer at a time, however large the values are."""
        while keys:
            gets = [batches.operation_on(key, "get") for key in keys]
            results = self._driver.run(batches.run_batch(self._session, keys[0], gets, one_answer=True))
            for key, result in zip(keys, results, strict=True):
                if result.get("value") or result.get("value_base64"):
                    return key
            keys = [key for key, result in zip(keys, results, strict=True) if not result]
        return None

    def fetch(self, path: str) -> Json:
        return self._driver.run(self._session.read_json(path))

    def post(self, path: str, body: Json, *, repeatable: bool) -> Json:
        attempts = Attempts(self._session, write=not repeatable, repeatable=repeatable)
        return json_of(self._driver.run(attempts.post_json(path, None, orjson.dumps(body))))

    def send_once(
        self, method: str, path: str, body: Json | None = None, headers: Json | None = None
    ) -> Json:
        """It is not sent again once it may have been applied."""
        attempts, content = Attempts(self._session, write=True, repeatable=False), body and orjson.dumps(body)
        return json_of(
            self._driver.run(attempts.until_answered(method, path, None, content or None, headers))
        )

    def patch(self, path: str, body: Json) -> Json:
        attempts, headers = Attempts(self._session, write=True), {"Content-Type": "application/json"}
        return json_of(
            self._driver.run(attempts.until_answered("PATCH", path, None, orjson.dumps(body), headers))
        )


class Bytes(click.ParamType[bytes]):
    """An argument's own bytes, also where they are not UTF-8."""

    name = "text"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> bytes:
        return os.fsencode(value)


class Seconds(click.ParamType[float]):
    """An option's time, with or without a unit."""

    name = "seconds"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        try:
            return as_seconds(seconds_in(str(value)), "it")
        except ValueError:
            self.fail(f"{value!r} is not a time above zero, such as 30, 1.5s, 1h30m or 7d", param, ctx)


class Moment(click.ParamType[int | datetime | str]):
    """A version; a time, which is local unless it has a zone; so long ago; or the word now."""

    name = "moment"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> int | datetime | str:
        text = str(value).strip()
        try:
            if text == "now" or (text.isascii() and text.isdigit()):
                return text if text == "now" else int(text)
            if text.startswith("-"):
                return datetime.now(UTC) - timedelta(seconds=as_seconds(seconds_in(text[1:]), "it"))
            if re.fullmatch(r"\d\d?:\d\d(:\d\d)?", text):
                text = f"{date.today()}T{text.zfill(len(text) + (text[1] == ':'))}"
            return datetime.fromisoformat(text).astimezone()
        except (ValueError, OverflowError, OSError):
            examples = "now, -10m, 14:02, '2030-01-05 14:02' or 2030-01-05T14:02:00Z"
            self.fail(f"{value!r} is neither a version nor a time such as {examples}", param, ctx)


def fail(message: str, status: int = REFUSED) -> NoReturn:
    say(f"Error: {message}")
    raise SystemExit(status)


def status_of(error: Error) -> int:
    return UNREACHABLE if isinstance(error, Unavailable | OutcomeUnknown) else REFUSED


def with_options(command: Command, *options: Callable[[Command], Command]) -> Command:
    return functools.reduce(lambda inner, option: option(inner), reversed(options), command)


json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, an object a line.")
at_option = click.option(
    "--at", type=Moment(), help="As it was at this version or time, such as -10m or 14:02."
)
with_locks_option = click.option(
    "--with-locks", is_flag=True, help="Write locks' queues too, which takes locks from their holders."
)
stale_option = click.option("--stale", is_flag=True, help="Read without a majority; may miss recent writes.")


def bounded(command: Command) -> Command:
    """Adds the options of a range, and hands those that were given to the command as `bounds`."""

    @functools.wraps(command)
    def run(*arguments: Any, **options: Any) -> None:
        given = {name: options.pop(name) for name in ("prefix", "start", "end")}
        command(*arguments, bounds={name: b for name, b in given.items() if b is not None}, **options)

    return with_options(
        run,
        click.option("--prefix", type=Bytes(), help="Only keys that begin with this."),
        click.option("--start", type=Bytes(), metavar="KEY", help="Only keys from this one on."),
        click.option("--end", type=Bytes(), metavar="KEY", help="Only keys below this one."),
    )


def prefixed(command: Command) -> Command:
    """Like `bounded`, and the prefix may also be an argument."""
    inner = bounded(command)

    @functools.wraps(inner)
    def run(*arguments: Any, leading: bytes | None, prefix: bytes | None, **options: Any) -> None:
        if None not in (leading, prefix):
            raise click.UsageError("give the prefix as an argument or with --prefix, not both")
        inner(*arguments, prefix=prefix if leading is None else leading, **options)

    return click.argument("leading", metavar="[PREFIX]", type=Bytes(), required=False)(run)


def connected(*, lasting: bool = False) -> Callable[[Command], Command]:
    """Hands the command a `CommandClient`. Only for a `lasting` one is it worth learning the other nodes."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(
            endpoint: str,
            token: str | None,
            ca_file: str | None,
            timeout: float,
            discover: bool = False,
            **rest: Any,
        ) -> None:
            try:
                db = CommandClient(endpoint, token, timeout=timeout, ca_file=ca_file, discover=discover)
            except BadRequest as error:
                fail(str(error), click.UsageError.exit_code)
            with db:
                _report_errors(lambda: command(db, **rest))

        options = [
            _setting("endpoint", "URL[,URL]", "Nodes to ask.", default=DEFAULT_ENDPOINT, show_default=True),
            _setting("token", "TEXT", "The bearer token."),
            _setting("ca-file", "FILE", "Certificates to trust for https."),
            _setting(
                "timeout",
                "SECONDS",
                "How long to retry a request.",
                type=Seconds(),
                default=DEFAULT_TIMEOUT_S,
            ),
        ]
        if lasting:
            words = "Also use the nodes that the endpoints name (the default)."
            options.append(
                click.option("--discover/--no-discover", default=True, envvar="KVSTORE_DISCOVER", help=words)
            )
        return with_options(run, *options)

    return decorate


def _setting(name: str, metavar: str, words: str, **more: Any) -> Callable[[Command], Command]:
    variable = "KVSTORE_" + name.upper().replace("-", "_")
    return click.option(f"--{name}", metavar=metavar, help=words, envvar=variable, show_envvar=True, **more)


def _report_errors(work: Callable[[], None]) -> None:
    if isinstance(getattr(sys.stdout, "buffer", None), io.FileIO):
        # Under PYTHONUNBUFFERED, a write that the system takes only in part would lose the rest in silence.
        sys.stdout = open(sys.stdout.fileno(), "w", encoding=sys.stdout.encoding, closefd=False)  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        work()
        sys.stdout.flush()
    except Unauthenticated as error:
        fail(f"{error} (the token comes from --token or KVSTORE_TOKEN)")
    except Error as error:
        fail(str(error), status_of(error))
    except KeyboardInterrupt:
        raise SystemExit(INTERRUPTED) from None
    except BrokenPipeError:
        pass  # a reader such as `head` has had enough
    except OSError as error:
        fail(f"{error.filename}: {error.strerror}" if error.filename else error.strerror or str(error))
    finally:
        try:
            sys.stdout.flush()
        except OSError:  # Python would try once more as it exits, and complain
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def print_json(document: Json) -> None:
    line = orjson.dumps(document, option=orjson.OPT_APPEND_NEWLINE)
    sys.stdout.buffer.write(json_for_a_terminal(line) if sys.stdout.isatty() else line)


def print_number(number: int, document: Json, as_json: bool) -> None:
    if as_json:
        print_json(document)
    else:
        print(number)

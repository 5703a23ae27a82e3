"""Fuzzes the node's own parsers of requests and peer frames, for crashes and for inputs that are slow.

A fuzzer keeps its inputs short, and a short input is never slow. So an input here is a text and a piece of it
to repeat, and one in every few is blown up to the most that a request's head may have.
"""

import contextlib
import subprocess
import sys
import tempfile
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import click
import msgspec

import kvstore.node  # noqa: F401 (it defines every kind of message)
from kvstore.contents.version_map import VersionMap
from kvstore.keys import EVERYTHING, Span
from kvstore.operations import Failure, Put, Scan
from kvstore.peers import MalformedFrame, decode_frame
from kvstore.raft.messages import Heartbeat
from kvstore.serving.proposals import Propose
from kvstore.serving.replica_reads import ReadPage
from kvstore.transactions.snapshots import Snapshot
from kvstore.watches import watch
from kvstore.watches.subscriptions import Follow
from kvstore_api import addresses
from kvstore_api.http import batch, handles, misrouting, parameters, parsing, ranges, router, txn
from kvstore_api.http.parsing import MAX_HEAD_BYTES, RequestParser
from kvstore_api.link import handshake
from kvstore_api.tokens import ANYONE
from loadtests.harness.report import reporting

#: Of processor time. The slowest linear parser takes a fraction of this, and a quadratic one many seconds.
SLOW_S = 1.0
BLOW_UP_ONE_IN = 16
encode = msgspec.msgpack.encode


def text(data: bytes) -> str:
    return data.decode("utf-8", "surrogateescape")


def requests(data: bytes) -> None:
    """A connection's bytes, which come in three pieces."""
    parser, connection = RequestParser(), Any
    with contextlib.suppress(OSError):
        for piece in (data[: len(data) // 3], data[len(data) // 3 : -2], data[-2:]):
            parser.buffer += piece
            parser.take_body()
            while not parser.in_body and (request := parser.next_request(connection, connection)):
                if not request.keep_alive:
                    return
                parser.take_body()


def url(data: bytes) -> None:
    path, _, rest = text(data).partition("?")
    parameters.unescape(router.split_path(path)[1])
    query = parameters.parse_query(rest, (*router._SCAN, "ttl"))
    if "ttl" in query:
        parameters.ttl_us(query["ttl"])
    ranges.PageRequest.of(ANYONE, query)


def headers(data: bytes) -> None:
    fields = dict(line.partition(": ")[::2] for line in text(data).split("\n"))
    request: Any = SimpleNamespace(headers=fields, repeats=None)
    parameters.lists_version(fields.get("If-None-Match", ""), 1, weak=True)
    with contextlib.suppress(ValueError):
        addresses.split(fields.get("Host", ""))
    parameters.condition(request)
    parameters.request_id(parameters.idempotency_key(request) or "", "", "put")
    misrouting.check_target(fields.get("Kvstore-Target", ""), "/v1/kv/a?ttl=1")
    parameters.check_transfer_encoding(request)


def batch_body(data: bytes) -> None:
    exchange: Any = SimpleNamespace(token=ANYONE, query={}, spend=lambda operations: None)
    with contextlib.suppress(Failure):
        batch.read(exchange, data, "once")
    txn.read(exchange, data)


def watch_id(data: bytes) -> None:
    parameters.decode_cursor(parameters.encode_cursor(data))
    part: Any = SimpleNamespace(require_cluster=lambda: None)
    start = watch.Cursor("cluster", Span(b"a"), VersionMap(), None)
    watch._RunningWatch(part, part, part, part, part, part, start)._resume(data)


def peer_frame(data: bytes) -> None:
    with contextlib.suppress(MalformedFrame):
        decode_frame(data)


def peer_handshake(data: bytes) -> None:
    peers: Any = SimpleNamespace(level=1, protocol=2)
    with contextlib.suppress(handshake.Refused):
        handshake._agree(peers, handshake.decode(data, handshake.Answer))


_SEEN = VersionMap([b"", b"b", b"c"], [1, 2, 3])
_MESSAGES = [
    Propose([Put(b"k", b"v")]),
    ReadPage(Scan(EVERYTHING)),
    Follow(EVERYTHING, _SEEN, 1),
    Heartbeat(1, 1, 1, 1, 1, 1),
]
#: Each parser, and texts to start from.
PARSERS: dict[Callable[[bytes], None], list[bytes]] = {
    requests: [
        b"PUT /v1/kv/a HTTP/1.1\r\nHost: a\r\nContent-Length: 02\r\n\r\nabGET http://a/ HTTP/1.0\r\n\r\n",
        b"POST / HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: h2c\r\nIf-Match: 1\r\nIf-Match: 2\r\n"
        b"Transfer-Encoding: chunked\r\n\r\n4;a=b\r\n\r\n\r\n\r\n0\r\nHost: b\r\n\r\n\r\nGET / HTTP/1.1\r\n",
    ],
    url: [
        b"/v1/kv/a%2Fb?ttl=11.5e1",
        b"/v1/kv/a?ttl=11x",
        b"http://a/v1/range?start=a&end=b&prefix=a+&limit=10&reverse=true&consistency=stale&cursor=AAAAAAA",
        b"/v1/range?tag=true&snapshot=" + handles.encode(Snapshot(b"secret", Span(b"a", b"b"))).encode(),
    ],
    headers: [
        b'Host: [::1]:1\nIf-Match: "11"\nIdempotency-Key: a\nKvstore-Target: /v1/kv/%61?ttl=1&\n'
        b"Transfer-Encoding: chunked",
        b'Host: a.b:1\nIf-None-Match: W/"1", *\nTransfer-Encoding: gzip, chunked',
    ],
    batch_body: [
        b'{"ops":[{"op":"put","key":"a","value":"\\u00e9","ttl":1.5,"if_version":1},{"op":"get","key":"a"}]}',
        b'{"ops":[{"key_base64":"/w==","value_base64":"","expires_at":1e9,"op":"put"},{"op":"delete"}]}',
        b'{"ops":[{"op":"add","key":"a","amount":-1,"min":0},{"op":"range","prefix":"a","limit":5,"tag":true}]}',
        b'{"ops":[{"op":"touch","key":"a","ttl":1},{"op":"check","range":"%b"}]}'
        % handles.encode(handles.Tag(EVERYTHING, bytes(16), 1)).encode(),
    ],
    watch_id: [encode(watch.Cursor("cluster", EVERYTHING, _SEEN, Span(b"b")))],
    peer_frame: [encode(("cluster", "node", [(1, message)], 2, 1)) for message in _MESSAGES],
    peer_handshake: [encode(handshake.Answer(1, b"nonce", b"proof", 2, "0.1.0"))],
}


def blown_up(data: bytes, start: int, length: int) -> bytes:
    piece = data[start : start + length]
    return data[:start] + piece * (MAX_HEAD_BYTES // max(1, len(piece))) + data[start + length :]


def try_input(parse: Callable[[bytes], None], data: bytes) -> None:
    """Raises unless `parse` soon either accepts the input or refuses it properly."""
    checksum = zlib.crc32(data)  # So that a saved input does the same again.
    if data and checksum % BLOW_UP_ONE_IN == 0:
        data = blown_up(data, (checksum >> 8) % len(data), length=(1, 1, 2, 3, 4, 8, 12, 24)[checksum >> 29])
    began = time.process_time()
    with contextlib.suppress(Failure):
        parse(data)
    if (spent_s := time.process_time() - began) > SLOW_S:
        raise TimeoutError(f"{len(data):,} bytes took {spent_s:.1f} s: {data[:80]!r}...{data[-40:]!r}")


def fuzz(parse: Callable[[bytes], None], seconds: int, directory: Path) -> None:
    """Ends the process, as libFuzzer always does."""
    import atheris

    for module in (parsing, parameters, ranges, router, misrouting, batch, addresses, handshake, watch):
        for member in vars(module).values():
            if getattr(member, "__module__", "") == module.__name__ and hasattr(member, "__code__"):
                atheris.instrument_func(member)
    for member in vars(RequestParser).values():
        if hasattr(member, "__code__"):
            atheris.instrument_func(member)
    for number, seed in enumerate(PARSERS[parse]):
        (directory / f"seed{number}").write_bytes(seed)
    options = [f"-max_total_time={seconds}", "-max_len=400", "-timeout=10", "-print_final_stats=1"]
    options += [f"-artifact_prefix={tempfile.gettempdir()}/kvstore-fuzz-", str(directory)]
    atheris.Setup([sys.argv[0], *options], atheris.instrument_func(lambda data: try_input(parse, data)))
    atheris.Fuzz()


_NAMED = {parse.__name__: parse for parse in PARSERS}


@click.command(help=__doc__)
@click.argument("parsers", nargs=-1, type=click.Choice(list(_NAMED)))
@click.option("--seconds", type=click.IntRange(1, 3600), default=20, help="For each parser.")
@click.option("--corpus", type=click.Path(path_type=Path), hidden=True)
def main(parsers: tuple[str, ...], seconds: int, corpus: Path | None) -> None:
    if corpus:
        fuzz(_NAMED[parsers[0]], seconds, corpus)
    with reporting() as report:
        for name in parsers or _NAMED:
            with tempfile.TemporaryDirectory() as directory:
                command = [sys.executable, "-m", "loadtests.fuzz", name, f"--seconds={seconds}"]
                run = subprocess.run([*command, "--corpus", directory], capture_output=True, check=False)
            output = (run.stdout + run.stderr).decode(errors="replace")
            inputs = output.partition("number_of_executed_units:")[2].split() or ["no"]
            report.check(run.returncode == 0, f"{name}: {inputs[0]} inputs")
            if run.returncode:
                report.note(f"{run.stdout.decode(errors='replace')[-2000:]}\n{output[-1500:]}")


if __name__ == "__main__":
    main()

"""Accepting connections, on the server's loop and on the standard one."""

import asyncio
import errno
import gc
import socket
import ssl
from contextlib import ExitStack, asynccontextmanager, suppress

import pytest
import trustme
import uvloop

from kvstore_api.http import listener as listeners
from kvstore_api.http import port

pytestmark = pytest.mark.parametrize("run", [uvloop.run, asyncio.run], ids=["uvloop", "asyncio"])


@asynccontextmanager
async def listening(max_clients, tls=None, kind=socket.socket):
    """A listener, its address, and a function that connects to it and sends nothing."""
    bound = kind(fileno=socket.create_server(("127.0.0.1", 0), backlog=100).detach())
    address = bound.getsockname()
    listener = listeners.Listener(lambda request: None, max_clients)
    listener.open(bound, tls)
    with ExitStack() as clients:
        try:
            yield listener, address, lambda: clients.enter_context(socket.create_connection(address))
        finally:
            await listener.close()


def is_ended(client):
    try:
        return client.recv(1, socket.MSG_DONTWAIT) == b""
    except BlockingIOError:
        return False
    except ConnectionError:
        return True


@pytest.fixture(autouse=True)
def no_garbage():
    """These tests read the log, where what earlier ones left behind would complain on being collected."""
    gc.collect()


@pytest.fixture
def contexts():
    authority = trustme.CA()
    serving, dialing = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH), ssl.create_default_context()
    authority.issue_cert("127.0.0.1").configure_cert(serving)
    authority.configure_trust(dialing)
    return serving, dialing


def test_a_crowd_gets_in_within_a_few_turns(run):
    async def main():
        async with listening(max_clients=100) as (listener, address, connect):
            for _ in range(64):
                connect()
            for _ in range(16):
                await asyncio.sleep(0)
            assert len(listener.clients) == 64
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(address)

    run(main())


def test_silent_handshakes_are_bounded_and_keep_nobody_out(run, contexts, until, monkeypatch, caplog):
    monkeypatch.setattr(listeners, "_SURPLUS_HANDSHAKES", 2)
    monkeypatch.setattr(port, "_HANDSHAKE_S", 600)

    async def main():
        async with listening(max_clients=3, tls=contexts[0]) as (listener, address, connect):
            silent = [connect() for _ in range(20)]
            await until(lambda: all(map(is_ended, silent[:15])))
            assert not any(map(is_ended, silent[15:]))
            _, writer = await asyncio.open_connection(*address, ssl=contexts[1])
            await until(lambda: len(listener.clients) == 1)
            writer.transport.abort()

    run(main())
    assert not caplog.records


@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize("turns", range(5))
def test_closing_ends_a_connection_however_far_it_has_come(run, contexts, until, caplog, secure, turns):
    async def main():
        async with listening(10, contexts[0] if secure else None) as (_, address, _):
            client = socket.create_connection(address)
            for _ in range(turns):
                await asyncio.sleep(0)
        with client:
            await until(lambda: is_ended(client))

    run(main())
    assert not caplog.records


def test_a_node_that_runs_out_of_files_says_so_and_accepts_again(run, until, caplog, monkeypatch):
    monkeypatch.setattr(port, "_RETRY_S", 0.01)
    errors = [OSError(errno.EMFILE, "Too many open files")]

    class Exhausted(socket.socket):
        def accept(self):
            if errors:
                raise errors.pop()
            return super().accept()

    async def main():
        async with listening(10, kind=Exhausted) as (listener, _, connect):
            connect()
            await until(lambda: len(listener.clients) == 1)

    run(main())
    assert caplog.messages == ["cannot accept connections just now: Too many open files"]


def test_a_finished_handshake_is_not_ended_to_make_room(run, contexts, until, monkeypatch):
    monkeypatch.setattr(listeners, "_SURPLUS_HANDSHAKES", 1)

    async def main():
        async with listening(max_clients=1, tls=contexts[0]) as (listener, _, connect):
            client, received, to_send = connect(), ssl.MemoryBIO(), ssl.MemoryBIO()
            session = contexts[1].wrap_bio(received, to_send, server_hostname="127.0.0.1")
            while True:
                with suppress(ssl.SSLWantReadError):
                    session.do_handshake()
                    break
                client.sendall(to_send.read())
                received.write(await asyncio.to_thread(client.recv, 65536))
            # The end of the handshake and the next connection reach the node in one turn.
            client.sendall(to_send.read())
            connect()
            await until(lambda: listener.clients)
            for _ in range(16):
                await asyncio.sleep(0)
            assert len(listener.clients) == 1

    run(main())

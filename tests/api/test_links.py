"""Peer links between real `Peers`, on loopback sockets, with no node behind them."""

import asyncio
import socket
import threading
import time
from contextlib import AsyncExitStack
from random import Random

import aiohttp
import msgspec
import pytest
from aiohttp import web

from kvstore.host import Host, Lane
from kvstore.peers import Done, Peer, Peers, Unreachable
from kvstore.release import PREVIOUS_PROTOCOL, PROTOCOL
from kvstore_api import addresses
from kvstore_api.config import Config
from kvstore_api.credentials import Credentials
from kvstore_api.http.listener import Listener
from kvstore_api.http.peer_endpoint import PeerEndpoint
from kvstore_api.link import handshake, outgoing
from kvstore_api.link.outgoing import Links

SECRET = "the secret of this cluster"
OTHER_SECRET = "the secret of another cluster"


class End:
    """Answers each `Done` with a `Done`."""

    async def start(self, credentials, address):
        port = addresses.listen(address, False)
        self.credentials = credentials
        self.me = Peer("node-name-" + str(id(self)), addresses.join(*port.getsockname()))
        self.failures, self.heard, self.broken = [], [], asyncio.Queue()
        self.links = Links(credentials, self.failures.append)
        host = Host(asyncio.get_running_loop(), Random(), time.time_ns, self.links, self.failures.append)
        self.peers = self.links.peers = Peers(host, self.me, "cluster")
        self.peers.handle(Done, lambda sender, message: self.heard.append(sender) or Done())
        self.peers.on_broken_link.append(self.broken.put_nowait)
        self.endpoint = PeerEndpoint(self.peers, credentials, self.failures.append)
        self.listener = Listener(self.endpoint.accept, 100)
        self.listener.open(port, None)

    async def close(self):
        await self.listener.close()
        await self.endpoint.close()
        await self.links.close()
        assert not self.failures

    def call(self, address):
        return self.peers.call(Peer("", address), Done(), Done, 30)


@pytest.fixture
async def start(tmp_path):
    async def start(secret=SECRET, address="127.0.0.1:0"):
        (tmp_path / "secret").write_text(secret)
        end = End()
        await end.start(Credentials(Config(secret_file=tmp_path / "secret")), address)
        cleanup.push_async_callback(end.close)
        return end

    async with AsyncExitStack() as cleanup:
        yield start


class Wire:
    """A relay that records what passes, and can swallow all that is sent on its present connections."""

    async def start(self, target):
        self.seen, self.writers, self.dead = bytearray(), [], []

        async def pump(reader, writer):
            self.writers.append(writer)
            while data := await reader.read(1 << 16):
                self.seen += data
                if writer not in self.dead:
                    writer.write(data)
            writer.close()

        async def relay(reader, writer):
            far_reader, far_writer = await asyncio.open_connection(*addresses.split(target))
            await asyncio.gather(pump(reader, far_writer), pump(far_reader, writer), return_exceptions=True)

        self.server = await asyncio.start_server(relay, "127.0.0.1", 0)
        self.address = addresses.join(*self.server.sockets[0].getsockname())
        return self


async def certainly_unsent(call):
    with pytest.raises(Unreachable) as raised:
        await call
    return not raised.value.maybe_delivered


async def test_calls_share_one_link_and_name_their_sender(start):
    a, b = await start(), await start()
    for _ in range(3):
        await a.call(b.me.address)
    assert b.heard == [a.me] * 3
    assert len(a.links) == len(b.listener.connections) == 1
    assert not b.listener.clients


async def test_a_stopped_peer_is_reported_and_dialed_again_when_back(start):
    a, b = await start(), await start()
    await a.call(b.me.address)
    await b.close()
    assert await a.broken.get() == b.me.address
    assert await certainly_unsent(a.call(b.me.address))
    again = await start(address=b.me.address)
    await a.call(b.me.address)
    assert again.heard == [a.me]


async def test_names_that_hang_in_the_resolver_hold_up_no_other_link(start, monkeypatch):
    a, b = await start(), await start()
    look_up, over, asked = socket.getaddrinfo, threading.Event(), []

    def getaddrinfo(host, *arguments, **options):
        asked.append(host)
        if host == "living.invalid":
            return look_up("127.0.0.1", *arguments, **options)
        over.wait()
        raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution")

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    dead = [f"dead{number}.invalid:1" for number in range(40)]  # More than any loop has threads.
    try:
        with monkeypatch.context() as hurry:
            hurry.setattr(handshake, "HANDSHAKE_S", 0.05)
            for _ in range(2):
                assert all(await asyncio.gather(*(certainly_unsent(a.call(address)) for address in dead)))
        await a.call(b.me.address.replace("127.0.0.1", "living.invalid"))
        assert b.heard == [a.me] and len(asked) == len(set(asked))
    finally:
        over.set()


async def test_a_silent_connection_is_noticed_and_remade(start, monkeypatch):
    monkeypatch.setattr(handshake, "BEAT_S", 0.05)
    a, b = await start(), await start()
    wire = await Wire().start(b.me.address)
    await a.call(wire.address)
    wire.dead += wire.writers
    assert not await certainly_unsent(a.call(wire.address))
    await a.call(wire.address)
    assert len(b.heard) == 2
    wire.server.close()


async def test_an_idle_link_closes_without_alarm(start, monkeypatch):
    monkeypatch.setattr(handshake, "BEAT_S", 0.02)
    monkeypatch.setattr(outgoing, "_IDLE_AFTER_BEATS", 10)
    a, b = await start(), await start()
    await a.call(b.me.address)
    async with asyncio.timeout(30):
        while len(a.links) or b.listener.connections:
            await asyncio.sleep(0.01)
    assert a.broken.empty()
    await a.call(b.me.address)


async def test_a_full_lane_refuses_frames_and_leaves_the_other_lane_alone(start):
    a, b = await start(), await start()
    frame = msgspec.msgpack.encode(("cluster", "x" * (4 << 20), []))
    unsent = []
    for number in range(20):
        a.links.send(b.me.address, Lane.DATA, frame, lambda number=number: unsent.append(number), PROTOCOL)
    assert a.links.queued_bytes <= 64 << 20
    await a.call(b.me.address)
    assert unsent == list(range(15, 20))


@pytest.mark.parametrize("frame", [b"", b"\xc1", b"\x93\xa0\xa0\x91\x92\x00\x91\xa4Nope", b"\x91" * 100_000])
async def test_a_malformed_frame_closes_its_link_and_nothing_more(start, frame):
    a, b, c = await start(), await start(), await start()
    await c.call(b.me.address)
    a.links.send(b.me.address, Lane.CONTROL, frame, lambda: None, PROTOCOL)
    assert await a.broken.get() == b.me.address
    await c.call(b.me.address)
    await a.call(b.me.address)
    assert c.broken.empty()


@pytest.mark.parametrize("side", [0, 1])
async def test_a_withdrawn_secret_ends_its_links(start, tmp_path, monkeypatch, side):
    monkeypatch.setattr(handshake, "BEAT_S", 0.05)
    a, b = ends = await start(), await start()
    await a.call(b.me.address)
    (tmp_path / "secret").write_text(OTHER_SECRET)
    ends[side].credentials.reload()
    assert await asyncio.wait_for(a.broken.get(), 30) == b.me.address
    assert await certainly_unsent(a.call(b.me.address))


async def test_a_dialer_with_the_wrong_secret_learns_nothing(start, caplog):
    stranger, b = await start(OTHER_SECRET), await start()
    wire = await Wire().start(b.me.address)
    assert await certainly_unsent(stranger.call(wire.address))
    assert not b.heard
    assert not any(word.encode() in wire.seen for word in (SECRET, b.me.id, "cluster"))
    assert "--secret-file" in caplog.text
    wire.server.close()


async def test_a_listener_with_the_wrong_secret_learns_nothing(start, aiohttp_raw_server):
    received = []

    async def impostor(request):
        socket = web.WebSocketResponse()
        await socket.prepare(request)
        await socket.send_bytes(msgspec.msgpack.encode(handshake.Challenge(PROTOCOL, b"n" * 32)))
        async for message in socket:
            received.append(msgspec.msgpack.decode(message.data))
            await socket.send_bytes(msgspec.msgpack.encode(received[0]["proof"]))
        return socket

    a, server = await start(), await aiohttp_raw_server(impostor)
    assert await certainly_unsent(a.call(f"127.0.0.1:{server.port}"))
    assert [set(message) for message in received] == [{"protocol", "nonce", "proof", "newest", "release"}]


async def test_a_proof_is_good_for_one_link_and_one_protocol(start):
    b = await start()

    async def answer(protocol, nonce=None):
        async with session.ws_connect(f"ws://{b.me.address}{handshake.PATH}") as socket:
            nonce = nonce or msgspec.msgpack.decode(await socket.receive_bytes())["nonce"]
            proof = handshake._proof(SECRET.encode(), "dialer", nonce, b"mine")
            await socket.send_bytes(msgspec.msgpack.encode(handshake.Answer(protocol, b"mine", proof)))
            async for message in socket:
                if isinstance(reply := msgspec.msgpack.decode(message.data), bytes):
                    return nonce, reply
            return nonce, b""

    async with aiohttp.ClientSession() as session:
        nonce, proof = await answer(PROTOCOL)
        assert len(proof) == 32
        assert await answer(PROTOCOL, nonce) == (nonce, b"")
        assert (await answer(PROTOCOL + 1))[1] == b""


async def test_the_secret_can_change_one_node_at_a_time(start):
    old_first, new_first = await start(f"{SECRET}\n{OTHER_SECRET}"), await start(f"{OTHER_SECRET}\n{SECRET}")
    await old_first.call(new_first.me.address)
    assert new_first.heard == [old_first.me]


async def test_a_stranger_cannot_send_a_large_frame(start):
    b = await start()
    async with aiohttp.ClientSession() as session:
        socket = await session.ws_connect(f"ws://{b.me.address}{handshake.PATH}")
        nonce = msgspec.msgpack.decode(await socket.receive_bytes())["nonce"]
        proof = handshake._proof(SECRET.encode(), "dialer", nonce, bytes(8000))
        await socket.send_bytes(msgspec.msgpack.encode(handshake.Answer(PROTOCOL, bytes(8000), proof)))
        assert (await socket.receive()).type is not aiohttp.WSMsgType.BINARY


async def test_a_redirect_is_not_followed(start, aiohttp_raw_server):
    a, b = await start(), await start()

    async def redirect(request):
        raise web.HTTPFound(f"http://{b.me.address}{handshake.PATH}")

    server = await aiohttp_raw_server(redirect)
    assert await certainly_unsent(a.call(f"127.0.0.1:{server.port}"))
    assert not b.heard


async def test_a_link_speaks_the_newest_protocol_of_both_ends(start, monkeypatch):
    old, upgraded, other = await start(), await start(), await start()
    old.peers.protocol = old.peers.level = upgraded.peers.level = other.peers.level = PREVIOUS_PROTOCOL
    await old.call(upgraded.me.address)
    monkeypatch.setattr(Done, "since", PROTOCOL)
    await upgraded.call(other.me.address)
    assert await certainly_unsent(upgraded.call(old.me.address))
    assert not old.heard and upgraded.broken.empty()


async def test_a_node_that_is_too_old_or_too_new_is_told_the_release_that_it_needs(start, caplog):
    old, new = await start(), await start()
    old.peers.protocol = old.peers.level = PREVIOUS_PROTOCOL
    assert await certainly_unsent(old.call(new.me.address))
    assert f"no link to {new.me.address}: it needs protocol 3" in caplog.text
    assert "upgrade this node to release 0.3.0" in caplog.text
    assert await certainly_unsent(new.call(old.me.address))
    assert "it speaks protocol 2, and this node needs 3; upgrade it to release 0.3.0" in caplog.text


async def test_open_links_of_the_older_protocol_end_when_the_level_rises(start, monkeypatch):
    monkeypatch.setattr(handshake, "BEAT_S", 0.05)
    old, new = await start(), await start()
    old.peers.protocol = old.peers.level = new.peers.level = PREVIOUS_PROTOCOL
    await old.call(new.me.address)
    new.peers.raise_level()
    with pytest.raises(Unreachable):
        await old.call(new.me.address)
    assert await asyncio.wait_for(new.broken.get(), 30) == old.me.address
    assert len(new.heard) == 1

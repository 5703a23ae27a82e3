"""How a link opens. Each side proves the cluster's secret without sending it.

    listener   Challenge   protocols, nonce
    dialer     Answer      protocols, nonce, proof
    listener   proof
    dialer     Peer        its node id and address

A proof is an HMAC of the prover's role and both nonces, so a recorded one is of no use. Only TLS stops
whoever answers at a dialed address from passing a live one on. Until it has given a proof, a side learns
only which protocols the other speaks. The link speaks the newest that both do. After the handshake the
dialer sends frames, and the listener an empty message every `BEAT_S`.
"""

from __future__ import annotations

import hmac
import os
from collections.abc import Callable, Sequence
from typing import Annotated, NamedTuple, TypeVar

import msgspec
from aiohttp import ClientWebSocketResponse, WSMsgType, web

from kvstore.peers import Peer, Peers
from kvstore.release import RELEASE_OF
from kvstore_api import addresses

PATH = "/v1/peer"
BEAT_S = 1.0
#: For all of it, connecting included.
HANDSHAKE_S = 3.0
_NONCE_BYTES = 32
_WRONG_SECRET = "the secrets differ; give every node the same --secret-file"

T = TypeVar("T")
Socket = ClientWebSocketResponse | web.WebSocketResponse


class Refused(Exception):
    """The other side is no peer of ours, and trying again at once will not help."""


_Release = Annotated[str, msgspec.Meta(max_length=32)]


# These two are maps, so that every release can read the protocol numbers of any other.
class Challenge(msgspec.Struct):
    #: The oldest protocol that the sender speaks.
    protocol: int
    nonce: bytes = b""
    #: The newest, if it speaks more than one; and the release that brought the oldest.
    newest: int = 0
    release: _Release = ""


class Answer(msgspec.Struct):
    protocol: int
    nonce: bytes = b""
    proof: bytes = b""
    newest: int = 0
    release: _Release = ""


class Admitted(NamedTuple):
    peer: Peer
    secret: bytes
    protocol: int


async def introduce(socket: Socket, peers: Peers, secret: bytes) -> int:
    """The dialer's side. Returns the link's protocol."""
    challenge = await _receive(socket, Challenge)
    nonce = os.urandom(_NONCE_BYTES)
    proof = _proof(secret, "dialer", challenge.nonce, nonce)
    await _send(socket, Answer(peers.level, nonce, proof, peers.protocol, RELEASE_OF[peers.level]))
    protocol = _agree(peers, challenge)
    proof = await _receive(socket, bytes)
    if not hmac.compare_digest(proof, _proof(secret, "listener", challenge.nonce, nonce)):
        raise Refused(_WRONG_SECRET)
    await _send(socket, peers.me)
    return protocol


async def admit(
    socket: Socket, peers: Peers, secrets: Sequence[bytes], proven: Callable[[], None]
) -> Admitted:
    """The listener's side. Calls `proven` at the dialer's proof."""
    nonce = os.urandom(_NONCE_BYTES)
    await _send(socket, Challenge(peers.level, nonce, peers.protocol, RELEASE_OF[peers.level]))
    answer = await _receive(socket, Answer)
    protocol = _agree(peers, answer)
    for secret in secrets:
        if hmac.compare_digest(answer.proof, _proof(secret, "dialer", nonce, answer.nonce)):
            proven()
            await _send(socket, _proof(secret, "listener", nonce, answer.nonce))
            peer = await _receive(socket, Peer)
            try:
                addresses.split(peer.address)
            except ValueError:
                raise Refused("its address is malformed") from None
            return Admitted(peer, secret, protocol)
    await _send(socket, b"")
    raise Refused(_WRONG_SECRET)


def too_old(protocol: int, peers: Peers) -> str:
    """Why a node whose newest protocol is `protocol` is refused."""
    return (
        f"it speaks protocol {protocol}, and this node needs {peers.level}; "
        f"upgrade it to release {RELEASE_OF[peers.level]}"
    )


def _proof(secret: bytes, role: str, listener_nonce: bytes, dialer_nonce: bytes) -> bytes:
    return hmac.digest(secret, msgspec.msgpack.encode((role, listener_nonce, dialer_nonce)), "sha256")


def _agree(peers: Peers, theirs: Challenge | Answer) -> int:
    if theirs.protocol > peers.protocol:
        needed = f"release {theirs.release}" if theirs.release else "the next release"
        raise Refused(
            f"it needs protocol {theirs.protocol}, and this node speaks {peers.protocol}; "
            f"upgrade this node to {needed}, one release at a time"
        )
    protocol = min(peers.protocol, max(theirs.protocol, theirs.newest))
    if protocol < peers.level:
        raise Refused(too_old(protocol, peers))
    return protocol


async def _send(socket: Socket, message: object) -> None:
    await socket.send_bytes(msgspec.msgpack.encode(message))


async def _receive(socket: Socket, kind: type[T]) -> T:
    message = await socket.receive()
    if message.type not in (WSMsgType.BINARY, WSMsgType.TEXT):
        raise ConnectionResetError("closed during the handshake")
    return decode(message.data, kind)


def decode(data: bytes, kind: type[T]) -> T:
    try:
        return msgspec.msgpack.decode(data, type=kind)
    except (msgspec.DecodeError, TypeError, UnicodeDecodeError, RecursionError):
        raise Refused("its handshake is malformed") from None

"""How a link opens. Each side proves the cluster's secret without sending it.

    listener   Challenge   protocol number, nonce
    dialer     Answer      protocol number, nonce, proof
    listener   proof
    dialer     Peer        its node id and address

A proof is an HMAC of the prover's role and both nonces, so a recorded one is of no use. Only TLS stops
whoever answers at a dialed address from passing a live one on. Until it has given a proof, a side learns
only the protocol number. After the handshake the dialer sends frames, and the listener an empty message
every `BEAT_S`.
"""

from __future__ import annotations

import hmac
import os
from collections.abc import Callable, Sequence
from typing import TypeVar

import msgspec
from aiohttp import ClientWebSocketResponse, WSMsgType, web

from kvstore.peers import PROTOCOL, Peer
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


# These two are maps, so that every release can read the protocol number of any other.
class Challenge(msgspec.Struct):
    protocol: int
    nonce: bytes = b""


class Answer(msgspec.Struct):
    protocol: int
    nonce: bytes = b""
    proof: bytes = b""


async def introduce(socket: Socket, me: Peer, secret: bytes) -> None:
    """The dialer's side."""
    challenge = await _receive(socket, Challenge)
    nonce = os.urandom(_NONCE_BYTES)
    await _send(socket, Answer(PROTOCOL, nonce, _proof(secret, "dialer", challenge.nonce, nonce)))
    _check_protocol(challenge.protocol)
    proof = await _receive(socket, bytes)
    if not hmac.compare_digest(proof, _proof(secret, "listener", challenge.nonce, nonce)):
        raise Refused(_WRONG_SECRET)
    await _send(socket, me)


async def admit(socket: Socket, secrets: Sequence[bytes], proven: Callable[[], None]) -> tuple[Peer, bytes]:
    """The listener's side. Calls `proven` at the dialer's proof, and returns who it is and its secret."""
    nonce = os.urandom(_NONCE_BYTES)
    await _send(socket, Challenge(PROTOCOL, nonce))
    answer = await _receive(socket, Answer)
    _check_protocol(answer.protocol)
    for secret in secrets:
        if hmac.compare_digest(answer.proof, _proof(secret, "dialer", nonce, answer.nonce)):
            proven()
            await _send(socket, _proof(secret, "listener", nonce, answer.nonce))
            peer = await _receive(socket, Peer)
            try:
                addresses.split(peer.address)
            except ValueError:
                raise Refused("its address is malformed") from None
            return peer, secret
    await _send(socket, b"")
    raise Refused(_WRONG_SECRET)


def _proof(secret: bytes, role: str, listener_nonce: bytes, dialer_nonce: bytes) -> bytes:
    return hmac.digest(secret, msgspec.msgpack.encode((role, listener_nonce, dialer_nonce)), "sha256")


def _check_protocol(theirs: int) -> None:
    if theirs != PROTOCOL:
        raise Refused(f"it speaks protocol {theirs}, and this node {PROTOCOL}; upgrade the older one")


async def _send(socket: Socket, message: object) -> None:
    await socket.send_bytes(msgspec.msgpack.encode(message))


async def _receive(socket: Socket, kind: type[T]) -> T:
    message = await socket.receive()
    if message.type not in (WSMsgType.BINARY, WSMsgType.TEXT):
        raise ConnectionResetError("closed during the handshake")
    try:
        return msgspec.msgpack.decode(message.data, type=kind)
    except (msgspec.DecodeError, TypeError, UnicodeDecodeError, RecursionError):
        raise Refused("its handshake is malformed") from None

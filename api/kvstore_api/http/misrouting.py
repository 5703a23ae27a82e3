"""Detects a request that has reached another cluster, or that a proxy has changed.

The client says what it meant, in `Kvstore-Cluster` and `Kvstore-Target`, and the node compares.
"""

from __future__ import annotations

from urllib.parse import unquote_to_bytes

from kvstore.operations import Failure
from kvstore_api.http.parameters import bad_request


def check_cluster(meant: str, ours: str) -> None:
    if ours and meant != ours:
        message = f"this node is in cluster {ours}, not the one that the request names; use another node"
        raise Failure("wrong_cluster", message)


def check_target(sent: str, arrived: str) -> None:
    if sent != arrived and _normalized(sent) != _normalized(arrived):
        raise bad_request(
            "the URL is not the one in Kvstore-Target, so a proxy has changed it; "
            "have the proxy pass it on as it is (in nginx, proxy_pass without a path)"
        )


def _normalized(target: str) -> tuple[bytes, list[list[bytes]]]:
    """A proxy may write other escapes, or put the parameters in another order, and do no harm."""
    path, _, query = target.encode("utf-8", "surrogateescape").partition(b"?")
    pairs = [pair.partition(b"=")[::2] for pair in query.replace(b"+", b" ").split(b"&") if pair]
    return unquote_to_bytes(path), sorted([*map(unquote_to_bytes, pair)] for pair in pairs)

"""What the logs say of requests: the audit log, and slow ones. Neither has a value, a secret or a header."""

from __future__ import annotations

import json
import logging
from typing import Any

from kvstore.host import Host
from kvstore.keys import Point
from kvstore_api.http import documents
from kvstore_api.http.exchange import Exchange
from kvstore_api.timestamps import time_text

log = logging.getLogger(__name__)
audit_log = logging.getLogger("kvstore.audit")

SLOW_S = 1.0
#: Lines in a second. The rest are only counted.
_MOST_REFUSALS = 100
_MOST_SLOW = 2
#: These wait on purpose.
_PATIENT_ROUTES = ("watch", "changes", "lock", "verify")


class _Allowance:
    """So many lines a second."""

    def __init__(self, host: Host, most: int) -> None:
        self._host, self._most = host, most
        self._until, self._count = 0.0, 0

    def over(self) -> int:
        """Counts a line, and says how many there are too many so far."""
        if (now := self._host.loop.time()) >= self._until:
            self._until, self._count = now + 1, 0
        self._count += 1
        return max(0, self._count - self._most)


class Records:
    def __init__(self, host: Host) -> None:
        self._host = host
        self._refusals, self._slow = _Allowance(host, _MOST_REFUSALS), _Allowance(host, _MOST_SLOW)
        self._refusals_left_out = self._slow_left_out = 0

    def audit(self, exchange: Exchange, status: int | None) -> None:
        """`status` is None if the client got no answer."""
        is_refusal = status in (401, 403)
        if is_refusal and self._refusals.over():
            if not self._refusals_left_out:
                self._host.later(1.0, self._count_refusals)
            self._refusals_left_out += 1
            return
        self._write(
            "refused" if is_refusal else exchange.route_name,
            route=exchange.route_name,
            token=exchange.token.name or None,
            client=exchange.connection.client,
            status=status,
            **documents.of_report(exchange.audited or {}),
        )

    def slow(self, exchange: Exchange, status: int, took_s: float) -> None:
        if exchange.route_name in _PATIENT_ROUTES or exchange.streaming:
            return
        if self._slow.over():
            self._slow_left_out += 1
            return
        node, in_cluster_s = exchange.service.node, took_s - exchange.receiving_s - exchange.queued_s
        notes = []
        if exchange.key and node.ready and (route := node.routes.find(Point(exchange.key))):
            leaders = [peer.address for peer in route.descriptor.voters if peer.id == route.leader]
            notes.append(f"its slice {route.descriptor.id:x} is led by {leaders[0] if leaders else 'nobody'}")
        if node.stalled_s > SLOW_S / 2:
            notes.append(f"this node's disk has taken {node.stalled_s:.1f} s over a commit")
        if self._slow_left_out:
            notes.append(f"{self._slow_left_out} slow requests before it were not logged")
            self._slow_left_out = 0
        log.warning(
            "a slow request: %s by %s got %d after %.2f s: %.2f s receiving its body, %.2f s queued here, "
            "and %.2f s in the cluster%s",
            exchange.route_name,
            f"token {exchange.token.name!r}" if exchange.token.name else exchange.connection.client,
            *(status, took_s, exchange.receiving_s, exchange.queued_s, in_cluster_s),
            "".join(f"; {note}" for note in notes),
        )

    def _count_refusals(self) -> None:
        self._write("refused", more=self._refusals_left_out)
        self._refusals_left_out = 0

    def _write(self, action: str, **fields: Any) -> None:
        audit_log.info("%s", json.dumps({"time": time_text(self._host.wall_us()), "audit": action, **fields}))

"""A running node: its disk, logic, links and port, put together and taken apart in the right order."""

from __future__ import annotations

import asyncio
import logging
import os
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from random import Random
from typing import Self

from kvstore import periods
from kvstore.admin.activity import TokenLoad
from kvstore.host import Host
from kvstore.node import Node, WrongDirectory
from kvstore.store.store import TABLES
from kvstore_api import addresses, memory
from kvstore_api.config import Config
from kvstore_api.credentials import Credentials
from kvstore_api.http.exchange import STOPPING, Service
from kvstore_api.http.listener import Listener
from kvstore_api.http.origins import Origins
from kvstore_api.http.peer_endpoint import PeerEndpoint, opens_a_link
from kvstore_api.http.request import Request
from kvstore_api.http.router import Router
from kvstore_api.link.outgoing import Links
from kvstore_api.metrics import Metrics
from kvstore_storage import DirectoryRefused, DiskFailed, LmdbDisk
from kvstore_storage.structure import CheckObserver, unobserved

log = logging.getLogger(__name__)

_LONGEST_DRAIN_S = 5.0
_PULSE_S = 0.25


class Server:
    """Use it as `async with Server(config) as server`, or call `start` and `stop`."""

    #: These three are set by `start`.
    address: str
    url: str
    node: Node

    def __init__(
        self,
        config: Config,
        on_failure: Callable[[], None] = lambda: None,
        check_observer: CheckObserver = unobserved,
    ) -> None:
        self.config = config
        self._check_observer = check_observer
        self._on_failure = on_failure
        #: Gets the error that the node cannot go on from, if one comes.
        self.failure: asyncio.Future[BaseException] = asyncio.get_running_loop().create_future()
        self._parts = AsyncExitStack()
        self._running = False

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()

    async def start(self) -> None:
        """Returns without waiting for other nodes. Raises ConfigError, DirectoryRefused or WrongDirectory."""
        try:
            await self._assemble()
            await self.node.start()
        except BaseException:
            await self._parts.aclose()
            raise
        self._service.closed = None
        self._running = True

    async def stop(self, gracefully: bool = True) -> None:
        """Hand over leadership and finish the requests under way, unless not `gracefully`. Then close."""
        running, self._running = self._running, False
        try:
            if running and gracefully and not self.failure.done():
                await self._drain()
        finally:
            await self._parts.aclose()

    def reload(self) -> None:
        """Read the secret, tokens and certificates again, or raise `ConfigError` and keep the old ones."""
        self._service.credentials.reload()
        self._listener.interrupt_streams()

    async def _assemble(self) -> None:
        config, parts = self.config, self._parts
        credentials = Credentials(config)
        guarded = config.secret_file is not None and config.tokens_file is not None
        port = parts.enter_context(addresses.listen(config.listen, guarded or config.insecure))
        self.address = addresses.advertised(
            config.advertise, config.listen, port.getsockname()[:2], config.join
        )
        memory_share = memory.share_for(limit := memory.limit_bytes())
        if limit and limit < memory.AMPLE_BYTES:
            how = "is too little to be safe" if limit < memory.LEAST_BYTES else "makes its queues shorter"
            log.warning("this node's memory is limited to %d MiB, which %s", limit >> 20, how)
        self.url = f"{'https' if config.tls_cert else 'http'}://{self.address}"
        self._disk = LmdbDisk(config.data_dir, TABLES, observer=self._check_observer)
        parts.callback(self._disk.close)

        metrics = Metrics()
        links = Links(credentials, self._fail, memory_share)
        parts.push_async_callback(links.close)
        loop = asyncio.get_running_loop()
        host = Host(
            loop, Random(), lambda: time.time_ns() // 1000, links, self._fail, observe=metrics.observe
        )
        self.node = Node(host, self._disk, replace(config.settings(self.address), memory_share=memory_share))
        parts.callback(host.cancel_tasks)
        parts.callback(self.node.stop)
        links.peers = self.node.peers

        self._service = Service(self.node, config, credentials, metrics, time.perf_counter, os.urandom)
        self.node.admin.setup = credentials.setup
        self._service.memory_share = memory_share
        host.spawn(_warn_of_ignored_replicas(self.node, config))
        peer_endpoint = PeerEndpoint(self.node.peers, credentials, self._fail)
        origins = Origins([self.address, config.listen, *config.join], config.allow_hosts)
        parts.push_async_callback(peer_endpoint.close)
        router = Router(self._service, origins)

        def serve(request: Request) -> None:
            if opens_a_link(request.target):
                peer_endpoint.accept(request)
            else:
                router.handle(request)

        self._listener = Listener(serve, config.max_connections, self._service.cluster_header)
        self._listener.open(port, credentials.listening_tls)
        parts.push_async_callback(self._listener.close)
        self.node.contents.settings.on_change.append(lambda: host.soon(self._listener.interrupt_streams))

        metrics.by_slice = self.node.admin.gauges_of_copies
        metrics.gauges += [self.node.gauges, lambda: self._gauges(links)]
        metrics.counters += [lambda: host.counters, lambda: _link_counters(links, peer_endpoint)]
        host.spawn(_measure_loop_delay(metrics))
        host.spawn(_sample_requests(self._service))
        host.spawn(self.node.absences.watch())
        metrics.gauges.append(credentials.gauges)
        host.spawn(credentials.remind_of_expiry())

    async def _drain(self) -> None:
        service = self._service
        service.leaving = True
        self._listener.interrupt_streams()
        await self.node.hand_over()
        service.closed = STOPPING
        with suppress(TimeoutError):
            async with asyncio.timeout(min(self.config.request_timeout, _LONGEST_DRAIN_S)):
                while service.requests:
                    await asyncio.sleep(0.01)

    def _fail(self, error: BaseException) -> None:
        if not self.failure.done():
            explained = isinstance(error, DirectoryRefused | DiskFailed | WrongDirectory)
            log.critical("this node cannot go on: %s", error, exc_info=None if explained else error)
            self._on_failure()
            self._service.closed = "this node has failed; use another"
            self.node.stop()
            self.failure.set_result(error)

    def _gauges(self, links: Links) -> dict[str, float]:
        return {
            "ready": self.node.ready,
            "commit_stalled_seconds": self.node.stalled_s,
            "connections": len(self._listener.clients),
            "max_connections": self.config.max_connections,
            "watches": self._service.watch_slots.used,
            "requests_under_way": self._service.requests,
            "client_queued_bytes": self._service.queued_bytes,
            "peer_links": len(links),
            "peer_queued_bytes": links.queued_bytes,
        }


def _link_counters(links: Links, peer_endpoint: PeerEndpoint) -> dict[str, float]:
    return {
        "peer_sent_bytes": links.sent_bytes,
        "peer_received_bytes": peer_endpoint.received_bytes,
        "peer_dropped_frames": links.dropped_frames,
        "peer_refusals": peer_endpoint.refusals,
    }


async def _warn_of_ignored_replicas(node: Node, config: Config) -> None:
    while config.replicas and not node.ready:
        await asyncio.sleep(_PULSE_S)
    if config.replicas not in (None, segments := node.membership.segments):
        log.warning(
            "--replicas %d has no effect: the cluster has %d; `kvstore settings replicas N` changes that",
            *(config.replicas, segments),
        )


async def _sample_requests(service: Service) -> None:
    node, accounts, settings = service.node, service.accounts, service.node.contents.settings
    pruned_at = 0
    while True:
        await asyncio.sleep(periods.SAMPLE_REQUESTS)
        node.activity.add_step(service.metrics.take_step())
        node.activity.tokens = tuple(TokenLoad(*each) for each in accounts.take_sample())
        if (in_file := service.credentials.tokens) and pruned_at != (pruned_at := settings.newest.number):
            accounts.keep_only(in_file.names | {token.name for token in settings.tokens.values()})


async def _measure_loop_delay(metrics: Metrics) -> None:
    due = time.monotonic()
    while True:
        metrics.observe("loop_delay_seconds", max(0.0, time.monotonic() - due))
        due = time.monotonic() + _PULSE_S
        await asyncio.sleep(_PULSE_S)

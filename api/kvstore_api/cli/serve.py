"""`kvstore serve`: one node in this process, until a signal or a failure ends it."""

from __future__ import annotations

import asyncio
import gc
import logging
import os
import resource
import signal
import sys
from pathlib import Path
from typing import Any

import click

from kvstore_api import logs, systemd
from kvstore_api.addresses import AddressUnavailable
from kvstore_api.config import OPTIONS, Config, flag_of, load
from kvstore_api.textfile import ConfigError

log = logging.getLogger(__name__)

# For peers, refusals and the node's own files.
_SPARE_FILES = 640
_ENDING_SIGNALS = signal.SIGTERM, signal.SIGINT


@click.command()
@click.option(
    "--config",
    "file",
    type=click.Path(path_type=Path),
    metavar="FILE",
    envvar="KVSTORE_CONFIG",
    help="A TOML file of these options.",
)
def serve(file: Path | None, **flags: Any) -> None:
    """Run a node.

    Each option is also a variable, such as KVSTORE_DATA_DIR, and a key of the --config file, such as
    data_dir. Flags beat variables, and variables beat the file.

    SIGTERM hands over leadership and stops the node. SIGHUP reloads the secret, tokens and certificates.
    """
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # Until there is something to reload.
    # Imported here, so that `kvstore --help` does not wait for the whole server to load.
    import uvloop

    from kvstore.node import WrongDirectory
    from kvstore_api.checks import CheckInterrupted
    from kvstore_api.crashes import explain_crashes
    from kvstore_storage import DirectoryRefused

    given = {
        name: ",".join(value) if isinstance(value, tuple) else str(value)
        for name, value in flags.items()
        if value not in (None, ())
    }
    try:
        config = load(given, os.environ, file)
        logs.configure(config.log_level, config.log_format, config.audit_file)
        _raise_file_limit(config.max_connections + _SPARE_FILES)
        explain_crashes(config.data_dir)
        uvloop.run(_run(config))
    except CheckInterrupted:
        systemd.notify("STOPPING=1")
        log.info("stopping; the next start checks the file again")
    except (AddressUnavailable, ConfigError, DirectoryRefused, WrongDirectory) as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2 if isinstance(error, ConfigError) else 1)


serve.params += [
    click.Option([flag_of(name)], metavar=shape, multiple=shape.endswith("..."), help=help)
    if shape
    else click.Option([f"{flag_of(name)}/--no-{name}"], default=None, help=help)
    for name, (_, shape, help) in OPTIONS.items()
]


async def _run(config: Config) -> None:
    from kvstore_api.checks import Checks
    from kvstore_api.server import Server
    from kvstore_storage.structure import DATA_FILE

    def reload() -> None:
        try:
            server.reload()
            log.info("reloaded the secret, tokens and certificates")
        except ConfigError as error:
            log.error("reloaded nothing: %s", error)

    loop = asyncio.get_running_loop()
    ending = asyncio.Event()
    checks = Checks(config.data_dir / DATA_FILE)
    for number in _ENDING_SIGNALS:  # A check keeps the loop from running any handler of its own.
        signal.signal(number, lambda *_: checks.interrupt())
    async with Server(config, _end_at_once, checks.observe) as server:
        for number in _ENDING_SIGNALS:
            loop.add_signal_handler(number, ending.set)
        if checks.interrupted:
            ending.set()
        loop.add_signal_handler(signal.SIGHUP, reload)
        # Requests make few cycles, so collecting rarely, and never what is loaded by now, saves pauses.
        gc.freeze()
        gc.set_threshold(5000, 10, 10)
        log.info("node %s serves %s from %s", server.node.peers.me.id, server.url, config.data_dir)
        if config.tokens_file and not config.secret_file:
            log.warning("without --secret-file, whoever reaches this port can pose as a peer, with no token")
        if config.secret_file and not config.tls_cert:
            log.warning(
                "without --tls-cert, traffic can be read, and a host at a peer's address can pose as it"
            )
        systemd.notify("READY=1", f"STATUS=Serving {server.url}")
        watchdog = loop.create_task(systemd.feed_watchdog(lambda: server.node.stalled_s))
        await ending.wait()
        systemd.notify("STOPPING=1")
        log.info("stopping")
    watchdog.cancel()


def _end_at_once() -> None:
    """Another turn of the loop could answer from a half-made change, and tidying up could hang on a disk."""
    os._exit(1)


def _raise_file_limit(needed: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return
    allowed = needed if hard == resource.RLIM_INFINITY else min(needed, hard)
    resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
    if allowed < needed:
        log.warning("only %d files may be open; raise that to %d, or lower --max-connections", hard, needed)

"""What simulated nodes log. They share one process, so a line has to be told whose it is."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Iterator
from contextlib import contextmanager

from kvstore_sim.world.cluster import Cluster


@contextmanager
def printed_log(cluster: Cluster) -> Iterator[None]:
    """Prints each line with the virtual time, and the node whose loop is running."""

    class Printer(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            loop = asyncio.get_running_loop()
            names = [f"{each.address} {each.id}" for each in cluster.machines if each.process.loop is loop]
            print(f"{cluster.clock.now:9.3f} {''.join(names)} {record.getMessage()}", flush=True)

    logger, printer = logging.getLogger("kvstore"), Printer()
    level = logger.level
    logger.setLevel(logging.DEBUG)
    logger.addHandler(printer)
    try:
        yield
    finally:
        logger.removeHandler(printer)
        logger.setLevel(level)


@contextmanager
def no_log() -> Iterator[None]:
    """What a node would tell its operator is expected in a run of faults."""
    logging.disable()
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)

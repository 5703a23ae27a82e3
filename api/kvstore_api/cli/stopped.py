"""What the commands share that work on a stopped node's directory."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from random import Random

import click

from kvstore.host import Host, Lane
from kvstore.store.store import TABLES
from kvstore_storage import DirectoryRefused, LmdbDisk


class _NoNetwork:
    """Lets a node's parts be made for its disk alone."""

    async def addresses_of(self, address: str) -> list[str]:
        return []

    def send(self, address: str, lane: Lane, frame: bytes, unsent: Callable[[], None], protocol: int) -> None:
        """A stopped node talks to nobody."""


def lone_host(fail: Callable[[BaseException], None]) -> Host:
    return Host(asyncio.get_running_loop(), Random(), lambda: time.time_ns() // 1000, _NoNetwork(), fail)


@contextmanager
def opened(data_dir: Path, checked: bool = False) -> Iterator[LmdbDisk]:
    """If `checked`, the structure of the whole file is, before LMDB sees it."""
    if not (data_dir / "FORMAT").exists():
        raise click.ClickException(f"{data_dir} is not a kvstore data directory")
    try:
        with closing(LmdbDisk(data_dir, TABLES, checked)) as disk:
            yield disk
    except DirectoryRefused as error:
        raise click.ClickException(str(error)) from error


data_dir_option = click.option(
    "--data-dir",
    type=click.Path(path_type=Path),
    default="kvstore-data",
    envvar="KVSTORE_DATA_DIR",
    show_default=True,
    help="The stopped node's directory.",
)

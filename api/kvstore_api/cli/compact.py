"""`kvstore compact`."""

from __future__ import annotations

from pathlib import Path

import click

from kvstore_api.cli.stopped import data_dir_option, opened
from kvstore_api.cli.terminal import size
from kvstore_storage.structure import DATA_FILE


@click.command()
@data_dir_option
def compact(data_dir: Path) -> None:
    """Give a stopped node's free pages back to the file system.

    It needs room for a copy of the data that the node still holds. That includes the last five minutes of
    changes, which are kept for watches, so after a large delete let the node run for that long first.
    """
    with opened(data_dir, checked=True) as disk:
        before = (data_dir / DATA_FILE).stat().st_size
        disk.compact()
    click.echo(f"Compacted from {size(before)} to {size((data_dir / DATA_FILE).stat().st_size)}.")

"""`kvstore verify`: on a running cluster, or on a stopped node's directory."""

from __future__ import annotations

import secrets
import time
from pathlib import Path

import click

from kvstore_api.cli.connection import CommandClient, connected, fail
from kvstore_api.cli.membership import POLL_S
from kvstore_api.cli.progress import progress
from kvstore_api.cli.terminal import one_line, plural
from kvstore_api.cli.unix import is_unix, needs_unix


@click.command()
@click.option(
    "--data-dir", type=click.Path(path_type=Path), help="Check this stopped node instead, and mend nothing."
)
@click.option("--discard", is_flag=True, help="Drop damaged keys of which there is no other replica.")
@connected(lasting=True)
def verify(db: CommandClient, data_dir: Path | None, discard: bool) -> None:
    """Check every record and compare all replicas now, mend what differs, and report.

    The status is 0 if all is whole or was mended.
    """
    if data_dir is None:
        _verify_cluster(db, discard)
    elif discard:
        raise click.UsageError("--discard is for a running cluster; leave --data-dir out")
    elif not is_unix():
        raise needs_unix("verify --data-dir")
    else:
        _verify_directory(data_dir)


def _verify_cluster(db: CommandClient, discard: bool) -> None:
    order = {"job": secrets.token_hex(8), "discard": discard}
    with progress("Verifying") as report:
        while not (found := db.post("/v1/verify", order, repeatable=True))["done"]:
            report(f"{plural(found['records_mended'], 'record')} mended so far", None)
            time.sleep(POLL_S)
    records, replicas = (
        plural(found["records_mended"], "damaged record"),
        plural(found["replicas_copied"], "replica"),
    )
    fate = "mended or dropped" if discard else "mended"
    print(f"Checked {plural(found['nodes'], 'node')}: {records} {fate}, {replicas} copied anew.")
    for problem in found["problems"]:
        print(one_line(problem))
    if found["problems"]:
        fail("not all is known to be whole")


def _verify_directory(data_dir: Path) -> None:
    from kvstore.store.audit import audit
    from kvstore_api.cli.stopped import opened

    with opened(data_dir, checked=True) as disk:
        found = audit(disk)
    print(f"Checked {plural(found.rows, 'record')}.")
    if found.unchecked:
        print(f"Of those, {found.unchecked:,} have no checksum until the upgrade is finished.")
    if found.damaged:
        fail(f"damaged tables: {', '.join(found.damaged)}; start the node, and it mends them")

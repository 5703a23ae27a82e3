"""`kvstore recover`: tell a stopped node that others are lost for good."""

from __future__ import annotations

import asyncio
import re
from itertools import combinations
from pathlib import Path
from typing import Any
from urllib.parse import unquote_to_bytes

import click

from kvstore.admin.recovery import Order
from kvstore.keys import MAX_KEY_BYTES, Span
from kvstore.node import Node
from kvstore.settings import Settings
from kvstore_api.cli.stopped import data_dir_option, lone_host, opened
from kvstore_api.cli.terminal import plural, shown
from kvstore_storage import LmdbDisk


@click.command()
@data_dir_option
@click.option(
    "--lost",
    metavar="NODE_ID",
    multiple=True,
    help="A node that is gone for good. Repeat it for each.",
)
@click.option(
    "--refound",
    nargs=2,
    metavar="START END",
    multiple=True,
    help="On one survivor: found anew a range with no voter left. Percent-encode keys; '' is open.",
)
@click.option(
    "--dry-run",
    is_flag=True,
    help="Only say which ranges would be affected. Without --lost, list the nodes' ids.",
)
def recover(
    data_dir: Path, lost: tuple[str, ...], refound: tuple[tuple[str, str], ...], dry_run: bool
) -> None:
    """Bring back slices that have lost their majority for good. This may lose acknowledged writes.

    Run it on every surviving node, while that node is stopped, and then start the node again.
    """
    if not lost and (refound or not dry_run):
        raise click.UsageError("name each lost node with --lost; --dry-run by itself lists their ids")
    if malformed := [name for name in lost if not re.fullmatch("[0-9a-f]{16}", name)]:
        raise click.UsageError(f"--lost {malformed[0]!r} is not a node id; `kvstore status` lists them")
    spans = tuple(Span(unquote_to_bytes(start), unquote_to_bytes(end) or None) for start, end in refound)
    if any(span.empty or max(len(span.start), len(span.end or b"")) > MAX_KEY_BYTES for span in spans):
        raise click.UsageError(f"--refound needs START below END, each of at most {MAX_KEY_BYTES:,} bytes")
    if any(one.overlaps(other) for one, other in combinations(spans, 2)):
        raise click.UsageError("two ranges of --refound overlap")
    with opened(data_dir) as disk:
        asyncio.run(_order(disk, lost, spans, dry_run))


async def _order(disk: LmdbDisk, lost: tuple[str, ...], refound: tuple[Span, ...], dry_run: bool) -> None:
    loop = asyncio.get_running_loop()
    failure: asyncio.Future[BaseException] = loop.create_future()
    host = lone_host(failure.set_result)
    node = Node(host, disk, Settings(""))
    if node.membership.identity is None:
        raise click.ClickException("this node never joined a cluster, so it has nothing to recover")
    if node.peers.me.id in lost:
        raise click.ClickException(f"{node.peers.me.id} is this node; run this on the survivors")
    if cut := node.recovery.cut_by(refound):
        raise click.ClickException(
            f"{_range(cut[0])} is one slice here, and --refound names only part of it, which would erase the "
            "rest. Leave --refound out to recover it from this copy, or name all of it. Nothing was changed."
        )
    order = Order(tuple(dict.fromkeys(node.recovery.order.lost + lost)), refound)
    members = {peer.id: peer for replica in node.replicas for peer in replica.descriptor.members}
    known = members | {peer.id: peer for peer in node.membership.remembered()}
    if not lost:
        others = [f"  {peer.id}  {peer.address}" for peer in known.values() if peer.id != node.peers.me.id]
        click.echo("\n".join(["This node knows of these others:", *sorted(others)]))
        return
    for name in lost:
        if name not in known:
            click.echo(f"This node has never heard of {name}. Check that id.")
    stranded = node.recovery.stranded(order.lost)
    for replica in stranded:
        voters = replica.descriptor.voters
        left = [voter.id for voter in voters if voter.id not in order.lost]
        fate = f"{len(left)} of {len(voters)} voters left ({', '.join(left) or 'none'})"
        if not replica.whole or node.peers.me.id not in left:
            fate += "; this node has no voting copy, so another survivor or --refound must bring it back"
        click.echo(f"{_range(replica.descriptor.span)} may have lost writes: {fate}")
    for span in refound:
        click.echo(
            f"{_range(span)} will be founded anew after the start, unless the node refuses; see its log"
        )
    if not stranded and not refound:
        others = [
            f"{each.id} ({each.address})"
            for each in members.values()
            if each.id not in (*order.lost, node.peers.me.id)
        ]
        condition = f", as long as these still run: {', '.join(others)}" if others else ""
        click.echo(f"No slice on this node has lost its majority{condition}.")
    else:
        click.echo("A lost write may be part of a transaction whose writes in other ranges stand.")
    _name_unfinished_transactions(node)
    if dry_run:
        return
    stored = host.spawn(node.recovery.store(order))
    endings: list[asyncio.Future[Any]] = [stored, failure]
    await asyncio.wait(endings, timeout=30, return_when=asyncio.FIRST_COMPLETED)
    if not stored.done():
        raise click.ClickException(str(failure.result()) if failure.done() else "the disk is full or stuck")
    click.echo(
        f"{plural(len(order.lost), 'node')} written off. Start this node again, and wipe the lost ones."
    )


def _name_unfinished_transactions(node: Node) -> None:
    """One that waits for a lost slice is settled by what that slice still has once it is recovered."""
    contents, lines = node.contents, []
    for part in contents.locks.rows.values():
        if keys := [f"'{shown(key)}'" for key, _, _ in part.writes]:
            listed = ", ".join(keys[:3]) + (f" and {len(keys) - 3} more" if len(keys) > 3 else "")
            lines.append(f"the one whose first key is '{shown(part.home)}' has yet to write {listed}")
    for decision in contents.decisions.rows.values():
        starts = ", ".join(f"'{shown(span.start)}'" for span in decision.spans[:3])
        lines.append(
            f"the one whose first key is '{shown(decision.key)}' may lack its writes from {starts} on"
        )
    for line in sorted(lines):
        click.echo(f"A transaction may be torn: {line}.")


def _range(span: Span) -> str:
    end = "the end" if span.end is None else f"'{shown(span.end)}'"
    return f"The range from '{shown(span.start)}' up to {end}"

"""How safe the keys are, and in words what is wrong and what the cluster waits for."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from kvstore.admin.census import Census
from kvstore.contents.cluster_settings import ClusterSettings
from kvstore.ring.switching import DEFAULT_OVERLAY
from kvstore.slices.descriptor import Descriptor

_NOTABLE_SKEW_S = 1.0
_NOTABLE_EXPIRY_S = 30 * 86400
_MOST_NAMED = 5
_WORK = {
    "move": "moving",
    "split": "splitting",
    "merge": "merging",
    "catch-up": "catching up",
    "handover": "changing leader",
    "election": "electing a leader",
}


class Health:
    """Judges one census. `view` is its JSON."""

    def __init__(
        self, census: Census, view: dict[str, Any], replace_after_s: float, settings: ClusterSettings
    ) -> None:
        self._settings = settings
        self._census = census
        self._view = view
        self._replace_after_s = replace_after_s
        self._replicas: int = view["replicas"]
        self._stranded: list[Descriptor] = []
        #: The live copies of each slice that has a majority.
        self._copies: list[int] = []
        for replica, leader in census.slices:
            descriptor = replica.descriptor
            up = [voter.id for voter in descriptor.voters if voter.id in census.nodes]
            copies = sum(self._has_copy(node_id, descriptor) for node_id in up)
            if 2 * (len(up) if leader else copies) > len(descriptor.voters):
                self._copies.append(copies)
            else:
                self._stranded.append(descriptor)
        self._short = [copies for copies in self._copies if copies < self._replicas]

    def to_json(self) -> dict[str, Any]:
        unavailable = self._stranded or not self._census.complete
        return {
            "health": "unavailable" if unavailable else "under_replicated" if self._short else "ok",
            "notes": [
                *self._unavailable(),
                *self._under_replicated(),
                *self._of_nodes(),
                *self._of_setups(),
                *self._of_changes(),
                *self._of_work(),
            ],
        }

    def _has_copy(self, node_id: str, descriptor: Descriptor) -> bool:
        """The node may not yet have applied the split or merge that made this slice."""
        return any(
            held.whole and not held.amnesic and descriptor.span.start in held.descriptor.span
            for held in self._census.nodes[node_id].replicas
        )

    def _unavailable(self) -> Iterator[str]:
        remedy = "If they are gone for good, see `kvstore recover --help`."
        if not self._census.complete:
            yield f"Some keys are on no node that answers. The cluster waits for their nodes. {remedy}"
        if self._stranded:
            silent = [
                peer for peer in self._census.silent if any(peer in each.voters for each in self._stranded)
            ]
            awaited = _listed(peer.address for peer in silent) or "sound copies"
            yield (
                f"There is no majority for {self._share(len(self._stranded))}, "
                f"whose keys cannot be read or written. The cluster waits for {awaited}. {remedy}"
            )

    def _under_replicated(self) -> Iterator[str]:
        if not self._short:
            return
        fewest, down = min(self._short), [peer.address for peer in self._census.silent]
        where = self._share(len(self._short))
        yield f"Keys in {where} have only {fewest} of their {self._replicas} copies."
        lacking = self._replicas - len(self._census.weights)
        if down:
            then = (
                "No other node can take over, so the cluster waits for a restart or a new node."
                if lacking > 0
                else f"Other nodes take over once a node has been silent for {self._replace_after_s:g} s."
            )
            yield f"There is no answer from {_listed(down)}. {then}"
        if (to_add := lacking - len(down)) > 0:
            yield f"The cluster waits for {to_add} more node{'s' * (to_add > 1)} to join."

    def _of_nodes(self) -> Iterator[str]:
        nodes = self._view["nodes"]
        for node in self._view["lost"][:_MOST_NAMED]:
            # By its id, since a new node may have its address.
            remedy = f"If it is gone for good, `kvstore decommission {node['id']}` clears this note."
            yield f"A node at {node['address']} went silent within the last day, and was replaced. {remedy}"
        if full := [node["address"] for node in nodes if node["disk"] and node["disk"]["full"]]:
            yield f"There is no room for writes on {_listed(full)}. Delete keys, or add disk space or nodes."
        if small := [each.entry.address for each in self._census.nodes.values() if each.refused_bytes]:
            yield f"There is no room for a copy on {_listed(small)}. Add disk space, or lower the weight."
        for node in [each for each in nodes if abs(each["clock_skew"] or 0) >= _NOTABLE_SKEW_S][:_MOST_NAMED]:
            way = "ahead of" if node["clock_skew"] > 0 else "behind"
            skew_s = abs(node["clock_skew"])
            yield f"The clock of {node['address']} is {skew_s:,.0f} s {way} the others'; check NTP."
        newest = max([node["settings_version"] or 0 for node in nodes], default=0)
        if behind := [node["address"] for node in nodes if (node["settings_version"] or newest) < newest]:
            yield f"The newest settings have not reached {_listed(behind)}."
        if upgrade := self._view["upgrade"]:
            awaited = _listed(
                node["address"] + " (down)" * (node["state"] == "down")
                for node in nodes
                if node["id"] in upgrade["waiting_for"]
            )
            state = f"it waits for {awaited}" if awaited else "every node runs it, and the slices follow"
            back = (
                "Nodes can still go back." if upgrade["reversible"] and awaited else "There is no way back."
            )
            yield f"The upgrade to {upgrade['version']} is unfinished: {state}. {back}"

    def _of_setups(self) -> Iterator[str]:
        setups = {node.entry.address: node.setup for node in self._census.nodes.values() if node.setup}
        if len(kinds := Counter(each.tokens_digest for each in setups.values())) > 1:
            odd = _listed(
                at for at, each in setups.items() if each.tokens_digest != kinds.most_common(1)[0][0]
            )
            yield f"The nodes' tokens files differ: {odd} accepts other tokens than the rest."
        for what, left in (
            ("certificate", {at: each.certificate_s for at, each in setups.items()}),
            ("certificate's authority", {at: each.authority_s for at, each in setups.items()}),
        ):
            if soon := [at for at, left_s in left.items() if left_s < _NOTABLE_EXPIRY_S]:
                left_s = min(left.values())
                when = f"expires in {_time(round(left_s))}" if left_s > 0 else "has expired"
                yield f"The {what} of {_listed(soon)} {when}. Renew it, and reload the node."
        ignored = {
            at: each.replicas for at, each in setups.items() if each.replicas not in (0, self._replicas)
        }
        if ignored and not self._settings.replicas:
            wanted = max(ignored.values())
            yield (
                f"The option --replicas {wanted} of {_listed(ignored)} has no effect: the cluster's count is "
                f"{self._replicas}. `kvstore settings replicas {wanted}` changes that."
            )

    def _of_changes(self) -> Iterator[str]:
        census = self._census
        for node in [each for each in census.nodes.values() if each.entry.leaving][:_MOST_NAMED]:
            address, stuck = node.entry.address, why_stuck(census, node.entry.id)
            if stuck:
                cancel = f"`kvstore decommission {address} --cancel` keeps it"
                yield f"The drain of {address} is stuck: {stuck}. {cancel}."
            elif node.replicas:
                yield f"{address} is draining, and has {len(node.replicas)} of its replicas left."
            else:
                yield f"{address} has drained. `kvstore decommission {address}` says when it is safe to stop."
        done = sum(len(replica.descriptor.voters) == self._replicas for replica, _ in census.slices)
        if self._settings.replicas and (done < len(census.slices) or census.is_reshaping):
            share = f"{done} of {len(census.slices)} slices"
            yield f"The settings ask for {self._replicas} replicas, which {share} have."
        wanted = self._settings.overlay or DEFAULT_OVERLAY
        done = sum(node.overlay == wanted and not node.switching for node in census.nodes.values())
        if done < len(census.nodes):
            yield f"The overlay is changing to {wanted}: {done} of {len(census.nodes)} nodes are done."

    def _of_work(self) -> Iterator[str]:
        busy = Counter(each["busy"] for each in self._view["slices"])
        busy["election"] = 0 if self._stranded else busy["election"]
        if work := [f"{busy[kind]} {words}" for kind, words in _WORK.items() if busy[kind]]:
            yield f"Slices at work: {', '.join(work)}."
        addresses = {node["id"]: node["address"] for node in self._view["nodes"]}
        copies = [copy for each in self._view["slices"] for copy in each["copies"]]
        for node_id in list(dict.fromkeys(copy["node"] for copy in copies))[:_MOST_NAMED]:
            yield _progress([copy for copy in copies if copy["node"] == node_id], addresses[node_id])

    def _share(self, count: int) -> str:
        total = len(self._census.slices)
        return "the one slice" if total == 1 else f"{count} of {total} slices"


def why_stuck(census: Census, node_id: str, force: bool = False) -> str | None:
    """What keeps a node from handing its replicas over, if anything does."""
    held = [
        (each.descriptor, leader) for each, leader in census.slices if each.descriptor.has_member(node_id)
    ]
    staying = [node for node in census.nodes.values() if node.entry.takes_slices]
    silent = [
        peer.address
        for peer in census.silent
        if peer.id != node_id and any(d.has_member(peer.id) for d, _ in held)
    ]
    if held and len(staying) < census.segments and not force:
        return f"only {len(staying)} nodes are left for {census.segments} replicas, so add one"
    if silent:
        return f"its slices wait for {_listed(silent)} to answer, or to be replaced"
    for descriptor, _ in held:
        takers = [node for node in staying if node.entry.peer not in descriptor.voters]
        if takers and all(node.disk and node.disk.full for node in takers):
            return "no other node has room for its data"
    return None


def _progress(copies: list[dict[str, Any]], address: str) -> str:
    """Copies to one node share its rate, so one that ends makes the others quicker."""
    size, left = (sum(copy[name] for copy in copies) for name in ("bytes", "bytes_left"))
    rate = sum(copy["bytes_left"] / copy["seconds_left"] for copy in copies if copy["seconds_left"])
    what, verb = ("A copy", "is") if len(copies) == 1 else (f"{len(copies)} copies", "are")
    rest = f", with about {_time(round(left / rate))} to go" if rate else ""
    done = (size - left) * 100 // max(1, size)
    return f"{what} of {size / 2**20:,.0f} MiB to {address} {verb} {done}% done{rest}."


def _time(seconds: int) -> str:
    if seconds < 120:
        return f"{seconds} s"
    if seconds >= 36 * 3600:
        return f"{seconds / 86400:.0f} days"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _listed(addresses: Iterable[str]) -> str:
    names = sorted(addresses)
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more

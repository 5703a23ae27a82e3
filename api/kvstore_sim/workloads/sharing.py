"""An operator who creates and revokes tokens, and a tenant who keeps running into a quota."""

from __future__ import annotations

import asyncio
from contextlib import suppress
from dataclasses import dataclass
from itertools import count

from kvstore.admin.drafts import Wish
from kvstore.contents.cluster_settings import Grant, KeptToken, Quota
from kvstore.operations import Delete, Failure, Put
from kvstore_sim.violation import Violation
from kvstore_sim.workloads.actor import Actor

_PREFIX = b"t/"
_QUOTA = Quota(_PREFIX, 100)


@dataclass(eq=False)
class SharingWorkload(Actor):
    def __post_init__(self) -> None:
        self.running = True
        #: Whether each token must be there. One whose last change is in doubt is left out.
        self._due: dict[str, bool] = {}
        self._has_quota = False

    async def run(self) -> None:
        random = self._random
        for number in count():
            await asyncio.sleep(random.expovariate(2))
            if not self.running:
                return
            with suppress(Failure):
                if not self._has_quota:
                    await self._change(Wish(quotas=(_QUOTA,)))
                    self._has_quota = True
                elif random.random() < 0.5:
                    await self._write()
                elif (there := [name for name, due in self._due.items() if due]) and random.random() < 0.4:
                    del self._due[name := random.choice(there)]
                    await self._change(Wish(revoke=name))
                    self._due[name] = False
                else:
                    name = f"token {number}"
                    await self._change(Wish(create=KeptToken(name, name.encode(), (Grant(_PREFIX, 2),))))
                    self._due[name] = True

    async def check(self) -> None:
        """On a ring that has settled."""
        await asyncio.sleep(5 * bool(self._due))
        for machine in self._cluster.running:
            known = {token.name for token in machine.node.contents.settings.tokens.values()}
            if wrong := [name for name, due in self._due.items() if due != (name in known)]:
                raise Violation(f"{machine.address} has missed the last change of {wrong}")

    async def _change(self, wish: Wish) -> None:
        await self._ask(lambda node: node.configuring.change(wish))
        self._cluster.counters["settings_changed"] += 1

    async def _write(self) -> None:
        key, size = _PREFIX + b"%d" % self._random.randrange(4), self._random.choice([0, 30, 40, 200])
        write = Put(key, self._random.randbytes(size)) if size else Delete(key)
        is_known = all(each.up and each.node.contents.settings.quotas for each in self._cluster.machines)
        await self._ask(lambda node: node.database.write(write))
        if size > _QUOTA.most_bytes and is_known:
            raise Violation(f"{size} bytes were put under a quota of {_QUOTA.most_bytes}")

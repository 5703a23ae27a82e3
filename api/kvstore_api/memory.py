"""A container's limit on memory, which a node's budgets shrink to fit."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

#: With this much, the budgets are whole. They do not shrink below those for the second.
AMPLE_BYTES = 1 << 30
LEAST_BYTES = 256 << 20


def limit_bytes(root: Path = Path("/")) -> int | None:
    """The lowest of this process's control group and those above it, of either version."""
    limits = []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            top = root / "sys/fs/cgroup" / ("memory" if controllers else "")
            names = ["memory.limit_in_bytes"] if controllers else ["memory.max", "memory.high"]
            for folder in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
                for name in names:
                    with suppress(OSError, ValueError):  # It may say "max".
                        limits.append(int((top / folder / name).read_text()))
    return min([each for each in limits if each < 1 << 60], default=None)


def share_for(limit: int | None) -> float:
    return 1.0 if limit is None else min(max(limit, LEAST_BYTES), AMPLE_BYTES) / AMPLE_BYTES

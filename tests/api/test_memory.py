"""A container's limit on memory."""

import pytest

from kvstore_api import memory
from kvstore_api.http import limits

MIB = 1 << 20


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"memory.max": 512 * MIB, "memory.high": "max"}, 512 * MIB),
        ("0::/", {"memory.max": 512 * MIB, "memory.high": 300 * MIB}, 300 * MIB),
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": 400 * MIB, "c/memory.max": MIB}, 400 * MIB),
        ("0::/a", {"a/memory.max": "max"}, None),
        ("3:cpu:/c\n2:memory:/a\n0::/", {"memory/a/memory.limit_in_bytes": 600 * MIB}, 600 * MIB),
        # In a container of the first version, the group's own folder is mounted as the top.
        ("2:memory:/docker/a", {"memory/memory.limit_in_bytes": 600 * MIB}, 600 * MIB),
        ("2:memory:/", {"memory/memory.limit_in_bytes": 9223372036854771712}, None),
    ],
)
def test_the_lowest_limit_above_the_process_counts(tmp_path, groups, files, expected):
    files = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory.limit_bytes(tmp_path) == expected


def test_a_system_without_control_groups_has_no_limit(tmp_path):
    assert memory.limit_bytes(tmp_path) is None


@pytest.mark.parametrize(
    ("limit", "share", "warning"),
    [
        (None, 1, None),
        (2048 * MIB, 1, None),
        (512 * MIB, 0.5, "512 MiB, which makes its queues shorter"),
        (64 * MIB, 0.25, "64 MiB, which is too little to be safe"),
    ],
)
async def test_a_node_queues_less_under_a_limit(ring, connect, monkeypatch, caplog, limit, share, warning):
    monkeypatch.setattr(memory, "limit_bytes", lambda: limit)
    http = await connect(server := await ring.add())
    said = [line.partition("limited to ")[2] for line in caplog.messages if "limited to" in line]
    assert said == ([warning] if warning else [])
    for room, status in ((8 * MIB, 201), (0, 429)):
        server._service.queued_bytes = int(limits.MEMORY_BYTES * share) - room
        assert (await http.put("/v1/kv/a", data=bytes(MIB // 2))).status == status
    store = server.node.store
    monkeypatch.setattr(store._disk, "usage", lambda: (1 << 34, 0, 1 << 34))
    store._measure()
    assert store._gathered_bytes == {1: 24, 0.5: 6, 0.25: 3}[share] * MIB

"""Recorded data directories: packing them, and running nodes on them at a time of one's choice."""

import lzma
import re
import sys
import tarfile
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from kvstore_storage import FORMAT
from loadtests.harness.cluster import Cluster, NodeProcess, wait_for

RELEASED = Path(__file__).parent / "released"
#: Records are made then, so that a deadline an hour on has passed on whatever day a test runs.
YEAR_2001 = 10**9
YEAR_2200 = 7258118400
#: A recorded node calls its old address and those of its peers. These lie below the ports that are handed
#: out, so a test finds them free.
PORTS = range(27401, 27406)

_WITH_CLOCK = """
import time
from kvstore_api.cli import main
now = time.time_ns
time.time_ns = lambda: now() + {shift_ns}
main()
"""


class Clock:
    """A wall clock for nodes to share, which starts now at a given Unix time."""

    def __init__(self, start_s: float) -> None:
        self._shift_s = start_s - time.time()

    def now_s(self) -> float:
        return time.time() + self._shift_s

    def program(self, python: Sequence[str] = (sys.executable,)) -> list[str]:
        """A `kvstore` command that goes by this clock."""
        return [*python, "-c", _WITH_CLOCK.format(shift_ns=int(self._shift_s * 1e9))]


def pack(archive: Path, root: Path, directories: Sequence[Path]) -> None:
    """The files of `directories`, named from `root`."""
    with tarfile.open(archive, "w:xz", preset=9 | lzma.PRESET_EXTREME) as tar:
        for path in sorted(path for directory in directories for path in directory.iterdir()):
            entry = tarfile.TarInfo(str(path.relative_to(root)))  # With no owner and no date.
            entry.size = path.stat().st_size
            with path.open("rb") as file:
                tar.addfile(entry, file)


def unpack(archive: Path, cluster: Cluster, root: Path) -> None:
    """`cluster` keeps the ports that the files name, so that calls to them reach no other program."""
    ports = set()
    with tarfile.open(archive) as tar:
        for entry in tar:
            content = tar.extractfile(entry).read()
            (root / entry.name).parent.mkdir(exist_ok=True)
            (root / entry.name).write_bytes(content)
            ports.update(map(int, re.findall(rb"127\.0\.0\.1:(\d{5})", content)))
    for port in ports:
        wait_for(partial(cluster.free_address, port), f"port {port} to be free")


def on_released_directory(cluster: Cluster, version: str) -> NodeProcess:
    """A node, not yet started, with the directory that one node of that release was killed on."""
    node = cluster.prepare()
    unpack(RELEASED / version / "directory.tar.xz", cluster, node.data_dir)
    return node


def wait_upgraded(node: NodeProcess) -> None:
    wait_for(lambda: format_of(node) == FORMAT and not node.get("/v1/cluster")["upgrade"], "the upgrade")


def format_of(node: NodeProcess) -> int:
    return int((node.data_dir / "FORMAT").read_text())

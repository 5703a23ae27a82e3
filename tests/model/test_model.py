"""Searches every state of `slices.pml` within bounds, and checks that it fails without each safeguard.

`make model` sets KVSTORE_TEST_MODEL=full, which adds the searches that take longer.
"""

import fcntl
import os
import re
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pytest

FULL = os.environ.get("KVSTORE_TEST_MODEL") == "full"
MODEL = Path(__file__).with_name("slices.pml")

# `make model` has nothing else to do, so there a missing tool is an error.
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not (FULL or (shutil.which("spin") and shutil.which("gcc"))), reason="needs spin and gcc"
    ),
]


class Size(NamedTuple):
    """What the model is compiled for. That takes seconds, so searches share a few sizes."""

    nodes: int
    keys: int
    slices: int
    length: int


ONE_SPLIT = Size(nodes=4, keys=2, slices=2, length=8)
#: With two keys, a second split can only follow a merge.
SPLIT_AGAIN = Size(nodes=3, keys=2, slices=3, length=9)
THREE_SLICES = Size(nodes=3, keys=3, slices=3, length=8)


class Bounds(NamedTuple):
    """The top of the model says what each means."""

    size: Size = ONE_SPLIT
    voters: int = 3
    fewest: int = 3
    changes: int = 0
    freezes: int = 0
    writes: int = 0
    losses: int = 1
    unsaved: int = 0
    over_split: int = 1


MOVE = Bounds(changes=3)
MERGE = Bounds(freezes=1, writes=1)
CRASH = Bounds(freezes=1, unsaved=3)

# What a search must come across, or it proves less than it seems to.
SPLITTING = {"split", "copy", "narrow", "sweep"}
REMOVING = SPLITTING | {"removal", "drop"}
MOVING = REMOVING | {"promotion"}
MERGING = SPLITTING | {"merge", "thaw", "supersede"}

QUICK = {
    "move": (MOVE, MOVING | {"loss"}),
    "merge": (MERGE, MERGING | {"loss", "frozen_offer"}),
    "merge with crashes": (CRASH, MERGING | {"loss", "crash"}),
}
LONG = {
    "move with crashes": (Bounds(changes=3, unsaved=1, losses=0), MOVING | {"crash"}),
    "move and merge": (Bounds(changes=3, freezes=1, losses=0), MOVING | MERGING),
    "two removals and a merge": (Bounds(voters=4, changes=2, freezes=1, losses=0), REMOVING | MERGING),
    "merge with a write and crashes": (
        Bounds(freezes=1, writes=1, unsaved=2),
        MERGING | {"loss", "crash", "frozen_offer"},
    ),
    "split and merge twice": (
        Bounds(SPLIT_AGAIN, freezes=2, writes=1),
        MERGING | {"loss", "drop", "second_split"},
    ),
    "split again among removals": (
        Bounds(SPLIT_AGAIN, fewest=2, changes=2, freezes=1),
        REMOVING | MERGING | {"loss", "second_split"},
    ),
    "three slices and a merge": (Bounds(THREE_SLICES, freezes=1), MERGING | {"loss", "second_split"}),
    "three slices and removals": (
        Bounds(THREE_SLICES, fewest=2, changes=2, losses=0),
        REMOVING | {"second_split"},
    ),
}

#: For each: a search that passes with it, and the check that fails without it.
SAFEGUARDS = {
    "SPLIT_WAIT": (MOVE, "survives"),
    "FREEZE_WAIT": (MERGE, "merge_is_sound"),
    "FROZEN_STAYS_WHOLE": (MERGE, "merge_is_sound"),
    "FROZEN_KEPT": (MERGE, "merge_is_sound"),
    "RESTART_CHECK": (CRASH, "merge_is_sound"),
    "THAW_PROOF": (MERGE, "one_owner"),
    "COPY_NOT_WHOLE": (MOVE, "right_data"),
    "RIVALS_END": (MERGE, "one_claim"),
}


@dataclass
class Search:
    report: str
    #: The steps that led to a failure, if there was one.
    trace: list[str]

    def find(self, pattern):
        return match[1] if (match := re.search(pattern, self.report)) else None

    @property
    def violated(self):
        return self.find(r"assertion violated (\w+)")

    @property
    def reached(self):
        return set(re.findall(r"^reached (\w+)$", self.report, re.MULTILINE))

    @property
    def exhaustive(self):
        """Spin reports no errors, and exits with 0, even if it gave up."""
        gave_up = re.search("max search depth too small|Search not completed|out of memory", self.report)
        return "Full statespace search" in self.report and not gave_up


def run(*command, cwd, env=None):
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def compile_model(size, builds):
    """The folder with the search program for `size`, which the first worker to need it compiles."""
    folder = builds / "-".join(["model", *map(str, size)])
    folder.mkdir(exist_ok=True)
    with open(folder / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "pan").exists():
            shutil.copy(MODEL, folder)
            sizes = [f"-D{name.upper()}={value}" for name, value in size._asdict().items()]
            run("spin", "-a", *sizes, MODEL.name, cwd=folder)
            # Whole states are stored, not their hashes. Spin's own reduction is unsound with sorted nodes.
            options = ["-DSAFETY", "-DNOREDUCE", "-DNOCOMP", "-DNOFAIR", "-DNOBOUNDCHECK", "-DMEMLIM=4096"]
            run("gcc", "-O1", "-w", *options, "-o", "pan", "pan.c", cwd=folder)
    return folder


@pytest.fixture
def search(tmp_path_factory, tmp_path):
    base = tmp_path_factory.getbasetemp()
    builds = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def search(bounds, without=None, depth=1000):
        settings = bounds._asdict()
        pan = compile_model(settings.pop("size"), builds) / "pan"
        settings |= {name: int(name != without) for name in SAFEGUARDS}
        env = {name.upper(): str(value) for name, value in settings.items()}
        report = run(pan, "-n", f"-m{depth}", "-w23", cwd=tmp_path, env=env)
        replay = run(pan, "-r", "-S", cwd=tmp_path, env=env) if any(tmp_path.glob("*.trail")) else ""
        return Search(report, re.findall(r"^ *((?:[A-D]|slice \d) .*)", replay, re.MULTILINE))

    return search


@pytest.mark.parametrize("name", QUICK | LONG if FULL else QUICK)
def test_no_state_breaks_a_promise(search, name):
    bounds, wanted = (QUICK | LONG)[name]
    found = search(bounds)
    assert found.find(r"errors: (\d+)") == "0", "\n".join([*found.trace, found.report])
    assert found.exhaustive, found.report
    assert found.reached >= wanted
    states, seconds = found.find(r"(\S+) states, stored"), found.find(r"elapsed time (\S+)")
    print(f"\n{name}: {float(states):,.0f} states in {seconds} s")


@pytest.mark.parametrize("safeguard", SAFEGUARDS)
def test_each_safeguard_is_needed(search, safeguard):
    bounds, violated = SAFEGUARDS[safeguard]
    found = search(bounds, without=safeguard)
    assert found.violated == violated, "\n".join([*found.trace, found.report])
    print(f"\nwithout {safeguard}: `{violated}` fails after {len(found.trace)} steps")


def test_without_the_wait_a_voter_that_missed_a_split_drops_both_halves(search):
    found = search(MOVE._replace(over_split=0), without="SPLIT_WAIT")
    assert found.violated == "survives", found.report
    voter = found.trace[-1][0]
    assert found.trace[-1] == f"{voter} drops slice 0"
    assert found.trace[-2].startswith(f"{voter} hears descriptor")
    assert f"slice 0 proposes to remove {voter}" in found.trace
    assert f"{voter} takes entry 2 of slice 0" in found.trace  # The split.
    assert f"{voter} applies entry 2 of slice 0" not in found.trace


def test_a_search_that_is_cut_short_does_not_pass(search):
    found = search(MOVE, depth=10)
    assert found.find(r"errors: (\d+)") == "0"
    assert not found.exhaustive

"""`kvstore lock` forks and takes signals, so it runs as a process of its own."""

import os
import pty
import signal
import subprocess
import sys
from contextlib import ExitStack

import pytest

from loadtests.harness.cluster import wait_for

#: It ignores SIGTERM, and so does its child. Its output ends when both are gone.
STUBBORN = "trap '' TERM; sleep 60 & echo started; wait"


@pytest.fixture
def start(shared_cluster, p):
    with ExitStack() as processes:

        def start(script, *options, command=("sh", "-c"), **streams):
            arguments = ["lock", p, "--endpoint", shared_cluster.urls[0], *options, "--", *command, script]
            pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
            process = subprocess.Popen(
                [sys.executable, "-m", "kvstore_api", *arguments], text=True, **pipes | streams
            )
            processes.enter_context(process)
            processes.callback(process.kill)
            return process

        yield start


def finish(process):
    output, errors = process.communicate(timeout=30)
    return process.returncode, output, errors


def waiting(db, p):
    return db.count(prefix=p + "/.queue/")


def test_the_commands_status_and_version(start, db, p):
    status, output, errors = finish(start("echo $KVSTORE_LOCK_VERSION; sleep 60 & exit 7"))
    assert (status, int(output), errors) == (7, int(db.get(p + "/.tickets").value), "")
    status, _, errors = finish(start("no-such-program", command=()))
    assert status == 127 and "cannot run 'no-such-program'" in errors
    assert waiting(db, p) == 0


def test_it_waits_gives_up_or_is_told_to(start, db, p):
    with db.lock(p):
        status, output, errors = finish(start("echo ran", "--no-wait"))
        assert (status, output) == (1, "") and "did not come free" in errors
        ended, patient = start("echo ran"), start("echo ran")
        wait_for(lambda: waiting(db, p) == 3, "both to queue")
        ended.terminate()
        assert finish(ended) == (143, "", "") and waiting(db, p) == 2
    assert finish(patient) == (0, "ran\n", "")


def test_signals_are_passed_on(start):
    process = start("trap 'echo bye; exit 5' TERM; echo started; while :; do sleep 0.05; done")
    process.stdout.readline()
    process.terminate()
    assert finish(process)[:2] == (5, "bye\n")


def test_a_lost_lock_ends_the_command(start, db, p):
    process = start(STUBBORN, "--ttl", "2")
    process.stdout.readline()
    db.delete_range(prefix=p + "/.queue/")
    status, _, errors = finish(process)
    assert status == 1 and "the command was ended" in errors


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP])
def test_the_command_ends_before_the_lock_passes_on_whatever_befalls_kvstore(start, db, p, fate):
    process = start(STUBBORN, "--ttl", "4")
    command_group = process.stdout.readline() and children_group(process)
    process.send_signal(fate)
    with db.lock(p):
        assert running_in(command_group) == []


def states():
    """The id, state, parent and group of each process."""
    for name in filter(str.isdecimal, os.listdir("/proc")):
        try:
            with open(f"/proc/{name}/stat") as file:
                state, parent, group, *_ = file.read().rpartition(")")[2].split()
        except OSError:
            continue
        yield int(name), state, int(parent), int(group)


def children_group(process):
    [group] = {group for _, _, parent, group in states() if parent == process.pid}
    assert len(running_in(group)) == 3
    return group


def running_in(group):
    return [pid for pid, state, _, each in states() if each == group and state != "Z"]


def test_the_command_can_read_the_terminal(start):
    ours, theirs = pty.openpty()
    process = start(
        "read word; exit $word",
        stdin=theirs,
        stdout=theirs,
        preexec_fn=lambda: os.login_tty(os.open(os.ttyname(0), os.O_RDWR)),
    )
    os.write(ours, b"9\n")
    assert finish(process)[0] == 9
    os.close(ours)
    os.close(theirs)

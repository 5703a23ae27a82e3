"""`kvstore lock` forks and takes signals, so it runs as a process of its own."""

import fcntl
import os
import pty
import shutil
import signal
import subprocess
import sys
import termios
from contextlib import ExitStack

import pytest

from loadtests.harness.cluster import wait_for

#: It ignores SIGTERM, and so does its child. Its output ends when both are gone.
STUBBORN = "trap '' TERM; sleep 60 & echo started; wait"


@pytest.fixture
def start(shared_cluster, p):
    with ExitStack() as processes:

        def start(script, *options, command=("sh", "-c"), prefix=(), **streams):
            arguments = ["lock", p, "--endpoint", shared_cluster.urls[0], *options, "--", *command, script]
            pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
            process = subprocess.Popen(
                [*prefix, sys.executable, "-m", "kvstore_api", *arguments], text=True, **pipes | streams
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


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGQUIT, signal.SIGUSR1])
def test_a_waiter_leaves_the_queue_on_any_signal(start, db, p, number):
    with db.lock(p, ttl=600):
        # Under nohup or in the background, the tests themselves ignore some.
        waiter = start("echo ran", "--ttl", "600", preexec_fn=lambda: signal.signal(number, signal.SIG_DFL))
        wait_for(lambda: waiting(db, p) == 2, "it to queue")
        waiter.send_signal(number)
        assert finish(waiter) == (128 + number, "", "") and waiting(db, p) == 1


@pytest.mark.parametrize("name", ["TERM", "USR1", "USR2"])
def test_signals_are_passed_on(start, name):
    process = start(f"trap 'echo bye; exit 5' {name}; echo started; while :; do sleep 0.05; done")
    process.stdout.readline()
    process.send_signal(signal.Signals[f"SIG{name}"])
    assert finish(process)[:2] == (5, "bye\n")


def test_as_the_first_process_of_a_container_it_reaps_orphans(start):
    first = ["unshare", "--map-root-user", "--pid", "--kill-child", "--mount-proc"]
    if not shutil.which("unshare") or subprocess.run([*first, "true"], capture_output=True).returncode:
        pytest.skip("no PID namespace can be made here")
    script = """orphan=$(sleep 600 > /dev/null & echo $!); kill $orphan
        while [ -e /proc/$orphan ]; do sleep 0.05; done; echo $PPID; exit 7"""
    assert finish(start(script, "--ttl", "600", prefix=first)) == (7, "1\n", "")


def test_a_lost_lock_ends_the_command(start, db, p):
    process = start(STUBBORN, "--ttl", "2")
    process.stdout.readline()
    db.delete_range(prefix=p + "/.queue/")
    status, _, errors = finish(process)
    assert status == 1 and "the command was ended" in errors


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP])
def test_the_command_ends_before_the_lock_passes_on_whatever_befalls_kvstore(start, db, p, fate):
    """`timeout` makes a process group of its own."""
    process = start("timeout 60 sh -c 'echo $$; exec sleep 60'; true", "--ttl", "4")
    sleeper = int(process.stdout.readline())
    assert is_running(sleeper)
    process.send_signal(fate)
    with db.lock(p):
        assert not is_running(sleeper)


def is_running(pid):
    try:
        with open(f"/proc/{pid}/stat") as file:
            return file.read().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def test_the_command_inherits_open_files(start):
    reading, writing = os.pipe()
    assert finish(start(f"echo hello > /dev/fd/{writing}", pass_fds=[writing]))[0] == 0
    assert os.read(reading, 99) == b"hello\n"
    os.close(reading)
    os.close(writing)


def test_the_command_can_read_the_terminal(start):
    ours, theirs = pty.openpty()
    process = start(
        "read word; exit $word",
        stdin=theirs,
        stdout=subprocess.DEVNULL,
        start_new_session=True,
        preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY),
    )
    os.write(ours, b"9\n")
    assert finish(process)[0] == 9
    os.close(ours)
    os.close(theirs)

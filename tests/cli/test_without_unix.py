"""The command line where Python has no `resource`, `fcntl` or `SIGHUP`, as on Windows."""

import os
import subprocess
import sys

import pytest

from kvstore_api.cli import COMMANDS

PROGRAM = """
import signal, sys
sys.modules.update(resource=None, fcntl=None)
del signal.SIGHUP, signal.SIGQUIT, signal.SIGUSR1
from kvstore_api.cli import main
main()
"""


def run(*arguments, **variables):
    command = [sys.executable, "-c", PROGRAM, *arguments]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True, timeout=60)


def test_help_lists_every_command():
    done = run("--help")
    assert (done.returncode, done.stderr) == (0, "")
    assert [line.split()[0] for line in done.stdout.partition("Commands:\n")[2].splitlines()] == [*COMMANDS]


def test_the_commands_of_a_client_work(shared_cluster, p):
    for arguments, printed in [
        (["put", p, "tea"], ""),
        (["get", p], "tea"),
        (["export", "-", "--prefix", p], '"tea"'),
        (["status"], shared_cluster.nodes[0].address),
    ]:
        done = run(*arguments, KVSTORE_ENDPOINT=shared_cluster.urls[0])
        assert done.returncode == 0 and printed in done.stdout, done.stderr


@pytest.mark.parametrize("line", ["serve --help", "lock a -- true", "compact", "verify --data-dir absent"])
def test_the_others_say_what_they_need(line):
    done = run(*line.split())
    assert (done.returncode, done.stderr.count("\n")) == (1, 1) and "needs a Unix system" in done.stderr

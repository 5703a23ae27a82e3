"""A private network of hosts on one bridge, with links that can be cut. Linux only, and needs root."""

import ctypes
import os
import subprocess
from collections.abc import Iterable
from pathlib import Path

PORT = 7500
_CLONE_NEWNS = 0x00020000
_CLONE_NEWNET = 0x40000000

#: Ways to spoil what one host receives from another, as the tail of an nftables rule.
DROP = "drop"
RESET = "ip protocol tcp reject with tcp reset"
DROP_DIALLED = f"tcp dport {PORT} drop"  # the sender's connections fail, and the receiver's own still work
LOSE_SOME = "numgen random mod 100 < 25 drop"


def _run(command: str, script: str = "") -> None:
    subprocess.run(command.split(), input=script, text=True, check=True, timeout=60)


class Network:
    """Moves this process, which must have no other threads yet, into namespaces of its own.

    The machine's own network is out of reach from there and stays untouched. The hosts' names live on a
    private mount, so the kernel removes everything when the last process inside has ended.
    """

    def __init__(self) -> None:
        if ctypes.CDLL(None, use_errno=True).unshare(_CLONE_NEWNS | _CLONE_NEWNET):
            raise PermissionError(f"cannot make a network namespace: {os.strerror(ctypes.get_errno())}")
        Path("/run/netns").mkdir(exist_ok=True)
        _run("mount --make-rprivate /")
        _run("mount -t tmpfs hosts /run/netns")
        _run("ip -batch -", "link add hub up type bridge\naddress add 10.77.0.1/16 dev hub\nlink set lo up\n")
        # A bridge otherwise borrows the lowest address among its ports, which changes as hosts are added.
        _run("ip link set hub address 02:00:00:00:00:01")
        self._hosts = 0
        self._spoiled: set[str] = set()

    def add_host(self) -> tuple[str, list[str]]:
        """An address to listen on, and the prefix that runs a command on its host."""
        self._hosts += 1
        ip, port = f"10.77.{1 + self._hosts // 250}.{1 + self._hosts % 250}", f"port{self._hosts}"
        _run(f"ip netns add {ip}")
        _run(f"ip link add {port} master hub up type veth peer name eth0 netns {ip}")
        _run(f"ip -n {ip} -batch -", f"address add {ip}/16 dev eth0\nlink set eth0 up\nlink set lo up\n")
        chain = "add table ip faults\nadd chain ip faults input { type filter hook input priority 0; }\n"
        _run(f"ip netns exec {ip} nft -f -", chain)
        return f"{ip}:{PORT}", ["ip", "netns", "exec", ip]

    def spoil(self, senders: Iterable[str], receivers: Iterable[str], how: str) -> None:
        """Applies `how` to packets from any of these addresses to any of those. Clients still reach all."""
        sources = ", ".join(address.partition(":")[0] for address in senders)
        for ip in (address.partition(":")[0] for address in receivers):
            _run(f"ip netns exec {ip} nft -f -", f"add rule ip faults input ip saddr {{ {sources} }} {how}\n")
            self._spoiled.add(ip)

    def heal(self) -> None:
        while self._spoiled:
            _run(f"ip netns exec {self._spoiled.pop()} nft flush chain ip faults input")

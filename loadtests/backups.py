"""Backups: how fast they are, and that they restore any moment after faults."""

import json
import os
import random
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from itertools import zip_longest
from threading import Event, Thread

import click

from kvstore import Client, Error, Item
from kvstore.client.layers.lock import is_in_a_queue
from loadtests.faults import FLAGS, SETTLE_S, Saboteur, running
from loadtests.harness.bank import TOTAL, Teller, open_accounts, total_of
from loadtests.harness.cluster import Cluster
from loadtests.harness.holders import Contender, Holders
from loadtests.harness.namespaces import Network
from loadtests.harness.recorder import Recorder
from loadtests.harness.report import Report, reporting
from loadtests.harness.scratch import scratch_cluster
from loadtests.transfer import KVSTORE, run, sample


def listed(place: str) -> dict:
    return json.loads(subprocess.check_output([KVSTORE, "backup", place, "--list", "--json"]))


@contextmanager
def following(place: str, cluster: Cluster) -> Iterator[subprocess.Popen]:
    command = [KVSTORE, "backup", place, "--follow", "--endpoint", ",".join(cluster.urls)]
    with (
        open(cluster.directory / "backup.log", "ab") as log,
        subprocess.Popen(command, stderr=log) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def minio(program: str, cluster: Cluster) -> Iterator[str]:
    """A bucket on a server of this run's own."""
    import boto3

    address, secret = cluster.free_address(), os.urandom(12).hex()
    os.environ |= {
        "MINIO_ROOT_USER": "backups",
        "MINIO_ROOT_PASSWORD": secret,
        "MINIO_UPDATE": "off",
        "MINIO_BROWSER": "off",
        "AWS_ACCESS_KEY_ID": "backups",
        "AWS_SECRET_ACCESS_KEY": secret,
        "AWS_ENDPOINT_URL": f"http://{address}",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "127.0.0.1",
    }
    command = [program, "server", "--address", address, "--certs-dir", str(cluster.directory / "certs")]
    with subprocess.Popen([*command, str(cluster.directory / "minio")], stdout=subprocess.DEVNULL) as server:
        try:
            time.sleep(3)
            boto3.client("s3").create_bucket(Bucket="backups")
            yield "s3://backups/ring"
        finally:
            server.kill()


class Sessions:
    """Keys with deadlines, which the other clients lack."""

    def __init__(self, cluster: Cluster) -> None:
        self._db = Client(cluster.urls, timeout=4)

    def step(self) -> None:
        key, ttl = f"k{random.randrange(64):02}/session", random.choice([0.5, 3, 5000, 9000])
        with suppress(Error):
            self._db.put(key, os.urandom(8), ttl=ttl) if random.random() < 0.5 else self._db.touch(key, ttl)


def _lasting(items: Iterator[Item], until_s: float) -> dict[bytes, Item]:
    return {i.key: i for i in items if not is_in_a_queue(i.key) and (i.expires_at or until_s) >= until_s}


def _compare_moments(report: Report, place: str, cluster: Cluster, rng: random.Random) -> None:
    moments, wrong = listed(place)["moments"], []
    report.check(len(moments) == 1, f"the backup has {len(moments)} unbroken run of moments")
    with scratch_cluster(report) as other, Client(other.start(2).urls) as copy, Client(cluster.urls) as db:
        for _ in range(20):
            version = rng.randint(moments[-1]["from_version"], moments[-1]["to_version"])
            run(other, "restore", place, "--at", str(version), "--yes")
            until_s = time.time() + 10
            due, found = _lasting(db.at(version).range(), until_s), _lasting(copy.range(), until_s)
            # A deadline that is read from the source moves when slices merge, by up to half a second.
            if (
                total_of(found.values()) != TOTAL
                or due.keys() != found.keys()
                or any(
                    each.value != found[key].value
                    or abs((each.expires_at or 0) - (found[key].expires_at or 0)) > 0.5
                    for key, each in due.items()
                )
            ):
                wrong.append(version)
    report.check(not wrong, f"20 moments, of about {len(due)} keys, equal the source {wrong or ''}")


@click.group(help=__doc__, context_settings={"show_default": True})
def main() -> None:
    pass


@main.command()
@click.option("--minio", "program", metavar="PROGRAM", help="Back up to S3, on a MinIO that the run starts.")
@click.option("--seed", type=int, default=1)
def faults(program: str | None, seed: int) -> None:
    """A backup follows a ring under faults and transfers, and is killed ten times. Needs root."""
    network, rng, epoch = Network(), random.Random(seed), time.monotonic()
    with (
        reporting() as report,
        scratch_cluster(report, *FLAGS.split()) as cluster,
        minio(program, cluster) if program else nullcontext(str(cluster.directory / "backup")) as place,
    ):
        saboteur = Saboteur(report, cluster, network, seed, epoch)
        for _ in range(5):
            saboteur.join()
        cluster.wait_settled(SETTLE_S)
        open_accounts(cluster)
        clients = [Recorder(cluster, f"c{number}", seed, epoch) for number in range(3)]
        clients += [Teller(cluster, f"t{number}", seed) for number in range(4)]
        clients += [Sessions(cluster), Contender(cluster, Holders(), 0)]
        killed, early = Event(), []

        def follow_and_kill() -> None:
            for _ in range(10):
                with following(place, cluster) as process:
                    time.sleep(rng.uniform(0.3, 20))
                    early.extend([process.returncode] * (process.poll() is not None))
            killed.set()

        with running(clients, 0.1):
            Thread(target=follow_and_kill, daemon=True).start()
            while not killed.is_set():
                saboteur.round()
        cluster.wait_settled(SETTLE_S)
        report.check(not early, f"each of ten runs went on until it was killed {early or ''}")
        run(cluster, "backup", place)
        run(cluster, "backup", place, "--check")
        _compare_moments(report, place, cluster, rng)


@main.command()
@click.option("--items", type=click.IntRange(1000, 10**8), default=1_000_000)
def speed(items: int) -> None:
    """A base beside an export, a restore beside an import, a small run, and the lag. All on three nodes."""
    expires_at = int(time.time()) + 86400.5
    with reporting() as report, tempfile.TemporaryDirectory() as directory:
        file, place = f"{directory}/export.jsonl.gz", f"{directory}/backup"

        def timed(cluster: Cluster, *arguments: str) -> float:
            took_s, busy_s, peak_mb = run(cluster, *arguments)
            report.check(
                peak_mb < 250, f"{arguments[0]}: {took_s:.1f} s, computing {busy_s:.1f}, in {peak_mb:.0f} MB"
            )
            return took_s

        with scratch_cluster(report) as cluster, Client(cluster.start(3).urls) as db:
            db.put_many(sample(items, expires_at))
            ratio = timed(cluster, "export", file) / timed(cluster, "backup", place)
            report.note(f"a base is {ratio:.1f} times as fast")
            base = listed(place)
            db.put_many((b"item/%09d" % n, os.urandom(50).hex()) for n in range(1, items, 100))
            timed(cluster, "backup", place)
            share = listed(place)["bytes"] / base["bytes"] - 1
            report.check(share < 0.05, f"1% changed, and {share:.1%} of the base's bytes were stored")
            lags = []
            with following(place, cluster):
                for number in range(60):
                    db.put_many((b"new/%d/%d" % (number, n), os.urandom(100)) for n in range(500))
                    lags += [listed(place)["lag_seconds"]] * (number > 10)
            report.note(f"under writes it was at most {max(lags):.1f} s behind")
        times = []
        for command in (
            ["import", file],
            ["restore", place, "--at", str(base["moments"][0]["to_version"]), "--yes"],
        ):
            with scratch_cluster(report) as cluster, Client(cluster.start(3).urls) as db:
                times.append(timed(cluster, *command))
                restored = (Item(item.key, item.value, 0, item.expires_at) for item in db.range())
                wrong = sum(a != b for a, b in zip_longest(sample(items, expires_at), restored))
                report.check(not wrong, f"{wrong:,} of {items:,} items differ")
        report.note(f"a restore is {times[0] / times[1]:.1f} times as fast")


if __name__ == "__main__":
    main()

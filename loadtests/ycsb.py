"""Loads YCSB's records, runs Locust on them without its web page, and writes Locust's reports.

Without --endpoint it starts a ring of its own. With it, it uses that cluster and the token in KVSTORE_TOKEN,
writes only keys under ycsb/, and leaves them there.
"""

import csv
import os
import subprocess
import sys
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path

import click

import kvstore
from loadtests.harness.records import key_of, value_of
from loadtests.harness.report import Report, reporting
from loadtests.harness.scratch import scratch_cluster

WORKLOADS = {
    "A": "half reads, half updates",
    "B": "95% reads, 5% updates",
    "C": "reads alone",
    "D": "95% reads of the latest records, 5% inserts",
    "E": "95% short scans, 5% inserts",
    "F": "half reads, half read-modify-writes",
    "Rising": "90% inserts of rising keys, 10% reads of the latest",
}


def run_locust(report: Report, workload: str, options: list[str], seconds: int, reports: Path) -> None:
    """In a process of its own, since importing Locust patches the whole interpreter."""
    report.heading(f"{workload}: {WORKLOADS[workload]}")
    stem = reports / f"ycsb-{workload.lower()}"
    statistics, failures = (Path(f"{stem}_{name}.csv") for name in ("stats", "failures"))
    statistics.unlink(missing_ok=True)
    command = [
        sys.executable,
        "-m",
        "locust",
        "-f",
        str(Path(__file__).parent / "harness" / "locustfile.py"),
        workload,
    ]
    command += ["--headless", "--only-summary", "--loglevel=WARNING", f"--run-time={seconds}s", *options]
    command += [f"--html={stem}.html", f"--csv={stem}"]
    locust = subprocess.run(command, capture_output=True, text=True, timeout=seconds + 120)
    rows = list(csv.DictReader(statistics.read_text().splitlines())) if statistics.exists() else []
    for row in rows:
        requests, failed = int(row["Request Count"]), int(row["Failure Count"])
        speed = f"{float(row['Requests/s']):7,.0f} a second  p50 {row['50%']} ms  p99 {row['99%']} ms"
        report.check(requests and not failed, f"{row['Name']:11}{speed}  {failed} wrong or failed")
    if "CPU usage" in locust.stderr:
        report.note("Locust ran out of CPU, so these figures are its limit and not the cluster's")
    if locust.returncode or not rows:
        details = failures.read_text() if rows else ""
        report.check(
            False, f"Locust exited with status {locust.returncode}\n{details}{locust.stderr[-3000:]}"
        )


@click.command(help=__doc__, context_settings={"show_default": True})
@click.argument("workloads", nargs=-1, type=click.Choice(list(WORKLOADS), case_sensitive=False))
@click.option("--endpoint", metavar="URL[,URL]", help="A running cluster.")
@click.option("--nodes", type=click.IntRange(1, 32), default=3, help="The size of its own ring.")
@click.option("--records", type=click.IntRange(100, 10**7), default=50_000)
@click.option("--users", type=click.IntRange(1, 2000), default=32)
@click.option("--seconds", type=click.IntRange(2, 3600), default=20, help="For each workload.")
@click.option("--reports", type=click.Path(file_okay=False, path_type=Path), default="reports")
def main(
    workloads: tuple[str, ...],
    endpoint: str | None,
    nodes: int,
    records: int,
    users: int,
    seconds: int,
    reports: Path,
) -> None:
    if not find_spec("locust"):
        raise click.ClickException('Locust is not installed: run pip install ".[bench]"')
    reports.mkdir(parents=True, exist_ok=True)
    with reporting() as report, ExitStack() as stack:
        urls = (
            endpoint.split(",")
            if endpoint
            else stack.enter_context(scratch_cluster(report)).start(nodes).urls
        )
        urls = [url.rstrip("/") if "://" in url else f"http://{url}" for url in urls]
        try:
            with kvstore.Client(urls, token=os.environ.get("KVSTORE_TOKEN")) as db:
                db.put_many((key, value_of(key)) for key in map(key_of, range(records)))
        except kvstore.Error as error:
            raise click.ClickException(f"cannot load the records: {error}") from None
        options = [f"--host={urls[0]}", f"--endpoints={','.join(urls)}", f"--records={records}"]
        options += [f"--users={users}", f"--spawn-rate={users}"]
        for workload in workloads or WORKLOADS:
            run_locust(report, workload, options, seconds, reports)
        report.heading(f"Locust's reports are in {reports}")


if __name__ == "__main__":
    main()

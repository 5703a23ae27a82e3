"""A ring that lives for one run."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from loadtests.harness.cluster import Cluster
from loadtests.harness.report import Report


@contextmanager
def scratch_cluster(report: Report, *flags: str) -> Iterator[Cluster]:
    """A cluster with no nodes yet, under TMPDIR. Its data is removed, and its logs too if all went well."""
    cluster = Cluster(Path(tempfile.mkdtemp(prefix="kvstore-load-")), *flags)
    failures_before, passed = report.failures, False
    try:
        with cluster:
            yield cluster
        for node in cluster.nodes:
            if "Traceback" in node.log():
                report.check(False, f"{node.log_file} holds a traceback")
        passed = report.failures == failures_before
    finally:
        for node in cluster.nodes:
            shutil.rmtree(node.data_dir, ignore_errors=True)
        if passed:
            shutil.rmtree(cluster.directory)
        else:
            report.note(f"the logs are kept in {cluster.directory}")

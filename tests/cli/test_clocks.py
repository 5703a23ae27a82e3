"""A real node whose wall clock is wrong, under Debian's faketime."""

from pathlib import Path

import pytest

from loadtests.harness.cluster import wait_for

LIBRARY = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)


@pytest.mark.slow
@pytest.mark.skipif(LIBRARY is None, reason="needs faketime")
def test_a_wrong_clock_expires_nothing_and_shows_in_status_metrics_and_log(kv, make_cluster, tmp_path):
    cluster, setting = make_cluster(), tmp_path / "faketime"
    setting.write_text("+0")
    leader = cluster.prepare()
    leader.variables = {
        "LD_PRELOAD": str(LIBRARY),
        "FAKETIME_TIMESTAMP_FILE": str(setting),
        "FAKETIME_CACHE_DURATION": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    }
    leader.start()
    cluster.start(2)
    leader.request("PUT", "/v1/kv/hour?ttl=3600", b"")
    expires_at = leader.request("GET", "/v1/kv/hour").headers["Kvstore-Expires-At"]
    setting.write_text("+8h")
    wait_for(lambda: leader.metrics()["kvstore_clock_skew_seconds"] > 28_000, "the skew to show")
    assert f"The clock of {leader.address} is 28," in kv("status", "--endpoint", leader.url).stdout
    leader.request("PUT", "/v1/kv/lock?ttl=0.2", b"")
    setting.write_text("+0")
    wait_for(lambda: leader.request("GET", "/v1/kv/lock").status == 404, "the lock to expire")
    assert leader.request("GET", "/v1/kv/hour").headers["Kvstore-Expires-At"] == expires_at
    assert "ahead of the cluster's time" in leader.log()

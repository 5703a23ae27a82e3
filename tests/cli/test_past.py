import json
import time
from datetime import datetime

import pytest


def test_reads_and_exports_take_a_version_or_a_time(kv, db, p):
    version = db.put(p + "a", "old")
    time.sleep(0.1)
    local = datetime.now().isoformat(" ")
    time.sleep(0.1)
    db.put(p + "a", "new")
    db.put(p + "b", "new")
    for at in (version, local):
        assert kv("get", p + "a", "--at", at).stdout == "old"
        assert kv("range", p, "--at", at).stdout == f"{p}a\told\n"
        assert kv("count", p, "--at", at).stdout == "1\n"
        assert '"old"' in kv("export", "-", "--prefix", p, "--at", at).stdout
    assert f'"at":{version}' in kv("export", "-", "--prefix", p, "--at", version).stdout
    for command in (("get", p), ("range", p), ("count", p), ("export", "-")):
        assert "not both" in kv(*command, "--at", version, "--stale", status=2).stderr
    assert kv("count", p, "--at", "now").stdout == "2\n"
    assert "reaches back only" in kv("get", p + "a", "--at", "-300d", status=1).stderr


@pytest.mark.parametrize("moment", ["yesterday", "25:00", "-", "-0", "2030-02-30", "-1e400"])
def test_a_moment_that_makes_no_sense_is_a_usage_error(kv, moment):
    assert "neither a version nor a time" in kv("count", "--at", moment, status=2).stderr


def test_history_and_changes_print_each_change(kv, db, p):
    first = db.put(p, "1")
    db.delete(p)
    lines = [line.split("\t") for line in kv("history", p).stdout.splitlines()]
    assert [line[1:] for line in lines] == [["delete", ""], ["put", "1"]] and lines[1][0] == str(first)
    following = "changes", p, "--after", first, "--duration", 0.3
    assert kv(*following).stdout == f"{lines[0][0]}\tdelete\t{p}\t\n"
    (change,) = json.loads(kv(*following, "--json", "--previous").stdout)["changes"]
    assert change["previous"] == {"key": p, "value": "1", "version": first}


def test_settings_are_shown_and_changed(kv):
    assert "keep_past" in kv("settings", "keep_past", "2h").stdout
    assert kv("settings", "keep_past").stdout == "7200\n"
    assert "20000000" in kv("settings", "copy_rate", "20MB").stdout
    assert "1000000" in kv("settings", "copy_rate", "5", status=1).stderr
    assert "such as 20MB" in kv("settings", "copy_rate", "fast", status=2).stderr
    assert "300" in kv("settings", "keep_past", "10", status=1).stderr
    assert "there are keep_past" in kv("settings", "keep", "1", status=2).stderr
    assert json.loads(kv("settings", "--json").stdout)["keep_past"] == 7200


def test_importing_a_scan_says_so(kv, db, p, tmp_path):
    db.put(p, "1")
    for options, warned in (((), False), (("--stale",), True)):
        kv("export", tmp_path / "file", "--prefix", p, *options)
        assert ("is a scan" in kv("import", tmp_path / "file").stderr) == warned

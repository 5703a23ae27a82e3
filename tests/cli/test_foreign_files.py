"""Files that other tools write, and files that are no data at all."""

import gzip
import json
import os
import pty
import re
import subprocess
import sys
import tracemalloc
from base64 import b64encode

import pytest

from kvstore import Item
from kvstore.client.batches import NO_VALUE
from kvstore.client.items import MAX_EXPIRES_AT
from kvstore_api.transfer import json_scanner
from kvstore_api.transfer.text import Malformed
from tests.cli.test_formats import CSV, GOOD, PAIRS, SAVED, pairs, read

ADA = [("7", '{"name":"Ada"}')]
ENV = "# The database\nexport HOST=db.internal\n\nURL=http://x/?a=b,key,c # why\nNONE=\nTEXT='a # b'\n"
ENV_PAIRS = [("HOST", "db.internal"), ("URL", "http://x/?a=b,key,c"), ("NONE", ""), ("TEXT", "a # b")]


@pytest.mark.parametrize(
    ("data", "options", "wanted", "note"),
    [
        (ENV, {}, ENV_PAIRS, None),
        ("A=${B}/c\n", {}, [("A", "${B}/c")], "names a variable"),
        (",id,name\n0,7,Ada\n", {"key": "id"}, ADA, "column 1 has no name"),
        ('"","id","name"\n"1",7,"Ada"\n', {"key": "id"}, ADA, "column 1 has no name"),
        ("email\na@example.org\n", {"key": "email"}, [("a@example.org", "")], None),
        (
            "id\tname\n7\tAda\n8\n9\t\n",
            {"key": "id"},
            [*ADA, ("8", '{"name":""}'), ("9", '{"name":""}')],
            "fewer",
        ),
        ("key,value,ttl\na,1,60\n", {"key": "key", "value": "value"}, [("a", "1")], "'ttl' is left out"),
        ('{"key":"a","value":null}\n', {}, [("a", "null")], "JSON's null"),
        (
            '{"a": "1",\n"b": 1.50, "c": {"d": [1]}}\n',
            {},
            [("a", "1"), ("b", "1.50"), ("c", '{"d": [1]}')],
            "'c' became one key",
        ),
        ('{"total": 1, "users": [\n{"id":7,"name":"Ada"}]}\n', {"key": "id"}, ADA, "'total' lies outside"),
        ('{"items":[{"key":"a","value":"1","version":5}],"cursor":null}', {}, [("a", "1")], None),
        ('{"items":[{"key":"a","value":"1","version":5}],"cursor":"x"}', {}, [("a", "1")], "one page"),
        ('{"items":[],"cursor":null}', {}, [], None),
        ('{"tags":[{"id":1}],"id":7}', {"key": "id"}, [("7", '{"tags":[{"id":1}]}')], None),
        ("app/name:shop\n", {}, [("app/name:shop", "")], "the key 'app/name:shop'.*consul kv export"),
        ("city/rome 2.8M\n", {}, [("city/rome 2.8M", "")], "the key 'city/rome 2.8M'.*--separator"),
        ("city/rome 2.8M\n", {"header": "key,value", "separator": " "}, [("city/rome", "2.8M")], None),
        ("a/b\nshop\n", {}, [("a/b", ""), ("shop", "")], "also 'shop'.*-w json"),
        ('{"data":[],"total":0}', {}, [], "'total' lies outside"),
        ('{"kvs":[{"key":"user","value":"test"}]}', {}, [("user", "test")], None),
        ("docs/a.md\nimg/[1](2).png\n", {}, [("docs/a.md", ""), ("img/[1](2).png", "")], None),
        ("#tag\n#foo\na=1\n", {}, [("#tag", ""), ("#foo", ""), ("a=1", "")], None),
        ("<!-- x -->\nkey|value\na|1\n-|-\n", {}, [("a", "1"), ("-", "-")], "a title"),
        ("YQ==\nYWI=\n", {"format": "keys"}, [("YQ==", ""), ("YWI=", "")], None),
    ],
)
def test_each_kind_reads_the_same_however_it_was_saved(data, options, wanted, note, monkeypatch):
    for save in SAVED:
        assert pairs(save(data), **options) == wanted
    notes = read(data, **options)[1]
    assert len(notes) == bool(note) and all(re.search(note, each) for each in notes)
    monkeypatch.setattr(json_scanner, "CHUNK_CHARS", 3)
    monkeypatch.setattr(json_scanner, "_SMALL_CHARS", 8)
    assert pairs(data, **options) == wanted


@pytest.mark.parametrize(
    ("data", "name", "message"),
    [
        ("<!DOCTYPE html>\n<html>\n<h1>404</h1>\n", "data.csv", "HTML"),
        ("<Error><Code>AccessDenied</Code></Error>", "data", "XML"),
        ('{"error": {"code": "unauthenticated"}}', "data.json", "error message"),
        ("# Settings\ndb:\n  host: x\nfeatures:\n  - search\n", "data", "YAML"),
        ("| key | value |\n|---|:-:|\n| a | 1 |\n", "data", "line 2: .*Markdown"),
        ("```\nkey,value\na,1\n```\n", "data.csv", "Markdown"),
        ('{"message":"Not Found","documentation_url":"x","status":"404"}', "data", "error message"),
        ('{"ok":false,"error":"invalid_auth"}', "data", "error message"),
        ('{"port":80,"servers":[{"host":"a"}]}', "data", "--key.*--format map"),
        ("password=s3cret #1\n", "app.properties", "most lines have '='"),
        ("backups/dt=01/a.gz\n", "data", "--format keys"),
        (bytes(16) + b"\xed\xda\x0c\xed", "snapshot.db", "-w json"),
        ("[db]\nhost = x\nport = 1\n", "data", "INI"),
        ("YQ==\nYWI=\n", "data", "--format keys"),
        ("A=1\n\nB='open\n", "data", "line 3: expected NAME=value"),
        ('{"a": [{"key": "a", "value": ""}], "b": [{}]}', "data", "both 'a' and 'b'"),
        ('{"id": 1}\n{"id": 2}\n', "data", "--key"),
        ("key,value,expires_at\na,1,2030-01-01T00:00:00\n", "data", "ambiguous"),
        ("key,value,expires_at\na,1,8999999999\n", "data", "before the year 2255"),
        ("key\tvalue\na\n", "data", "line 2: the row has 1 of 2 cells"),
        ("key\na,1\n", "data.csv", "line 2: .*under no name"),
    ],
)
def test_what_is_refused_is_named(data, name, message):
    with pytest.raises(Malformed, match=message):
        read(data, name)


@pytest.mark.parametrize(
    "moment", ["2030-01-01T00:00:00Z", "2030-01-01 01:00+01:00", "2030-01-01 00:00:00 UTC"]
)
def test_a_time_with_its_zone(moment):
    assert read(f"key,value,expires_at\na,1,{moment}\n")[0] == [(2, b"a", b"1", 1893456000)]


def test_a_mark_inside_a_quoted_cell_is_data():
    assert pairs('key,value\na,"1\n\ufeff2"\n\ufeffb,3\n') == [("a", "1\n\ufeff2"), ("b", "3")]


def test_any_number_of_lines_can_be_skipped():
    assert pairs("a remark\r\n" * 20_000 + CSV, skip_lines=20_000) == PAIRS


def test_a_map_or_a_wrapper_may_be_longer_than_any_record(monkeypatch):
    monkeypatch.setattr(json_scanner, "MAX_RECORD_CHARS", 200_000)
    wanted = [(f"key/{n}", "v" * 50) for n in range(12_000)]
    assert pairs(json.dumps(dict(wanted))) == wanted
    assert pairs(json.dumps({"rows": [{"key": key, "value": value} for key, value in wanted]})) == wanted


@pytest.mark.slow
def test_the_largest_values_fit():
    array, text = "[" + "0," * ((2 << 20) - 2) + "0]", '",\n' * (1 << 20)
    assert pairs(f'{{"value": {array}, "key": "a"}}\r' + GOOD) == [("a", array), ("a", "1")]
    assert pairs('key,value\na,"' + text.replace('"', '""') + '"\n') == [("a", text)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("head", "piece"),
    [
        ("key,value\n", "ab,"),
        ("key,value\n", '"a\n",'),
        (GOOD + '{"key": "a", "value": [', "12345,"),
        (GOOD + '{"key": "a", "value": [', "[],"),
        (GOOD + "{", '"a":1,'),
    ],
)
def test_an_endless_record_is_refused_by_line_in_bounded_memory(head, piece):
    packed = gzip.compress((head + piece * ((24 << 20) // len(piece))).encode(), 1)
    tracemalloc.start()
    try:
        with pytest.raises(Malformed, match=r"line 2: .*(too long|100,000 cells)"):
            read(packed)
        assert tracemalloc.get_traced_memory()[1] < 150e6
    finally:
        tracemalloc.stop()


def test_an_error_is_short_whatever_it_quotes():
    name = "n" * 500_000
    for data, options in [
        (f'{{"id": 1, "{name}": 1, "{name}": 2}}', {"key": "id"}),
        (f'{{"count": 0, "kvs": [], "{name}": 1}}', {}),
        (f'{{"done": true, "count": "{name}"}}', {}),
    ]:
        with pytest.raises(Malformed) as failure:
            read(data, **options)
        assert len(str(failure.value)) < 700


@pytest.mark.parametrize("piped", [False, True])
@pytest.mark.parametrize(
    ("form", "options"),
    [
        ("{p}new\nx\n{p}name\nshop\n", []),
        ("{p}new\n\n{p}name\n\n", []),
        ('{{"header":{{"cluster_id":1}},"kvs":[{{"key":"{name64}","version":1}}],"count":1}}', []),
        ("email\n{p}name\n", ["--key", "email"]),
    ],
)
def test_a_file_without_values_never_empties_a_key(kv, db, p, tmp_path, form, options, piped):
    db.put(p + "name", "live")
    (tmp_path / "data").write_text(data := form.format(p=p, name64=b64encode(f"{p}name".encode()).decode()))
    reading, writing = os.pipe()
    os.write(writing, data.encode())
    os.close(writing)
    refusal = kv("import", f"/dev/fd/{reading}" if piped else tmp_path / "data", *options, status=1).stderr
    os.close(reading)
    assert f"would empty '{p}name'" in refusal and "-w json" in refusal and "--format keys" in refusal
    assert [(item.key, item.value) for item in db.range(prefix=p)] == [(f"{p}name".encode(), b"live")]


def test_a_list_creates_keys_and_empties_them_only_when_told_to(kv, db, p, tmp_path):
    (tmp_path / "keys").write_text(f"{p}a\n{p}b\n")
    for _ in range(2):
        assert kv("import", tmp_path / "keys").stdout == "Imported 2 items from a list of keys.\n"
    db.put(p + "a", "live")
    assert "the import is refused" in kv("import", tmp_path / "keys", "--dry-run").stderr
    db.put_many([(p + "a", NO_VALUE), Item(f"{p}c".encode(), NO_VALUE, 0)])  # As if it came after the check.
    assert [item.value for item in db.range(prefix=p)] == [b"live", b"", b""]
    kv("import", tmp_path / "keys", "--format", "keys")
    assert db.get(p + "a").value == b""


def test_the_last_deadline_that_a_dry_run_passes_is_stored(kv, db, p, tmp_path):
    (tmp_path / "a.csv").write_text(f"key,value,expires_at\n{p},1,{MAX_EXPIRES_AT}\n")
    kv("import", tmp_path / "a.csv")
    assert db.get(p).expires_at == pytest.approx(MAX_EXPIRES_AT)


def test_an_export_to_a_terminal_has_no_control_characters(shared_cluster, db, p):
    db.put(p + "a", value := "\x1b[2J\x9b2J\x7f\u202e")
    ours, theirs = pty.openpty()
    arguments = ["export", "-", "--prefix", p, "--endpoint", shared_cluster.urls[0]]
    subprocess.run([sys.executable, "-m", "kvstore_api", *arguments], stdout=theirs, check=True, timeout=60)
    os.close(theirs)
    with open(ours, "rb") as terminal:
        terminal.readline()
        line = terminal.readline().decode().strip()
    assert line.isprintable() and json.loads(line)["value"] == value

"""Export and import, through real nodes."""

import errno
import gzip
import shutil
import subprocess
import sys
import urllib.request
from base64 import b64encode

import orjson
import pytest

from kvstore import Client
from loadtests.harness.cluster import wait_for


def contents(db, **bounds):
    return [(item.key, item.value, item.expires_at) for item in db.range(**bounds)]


@pytest.mark.slow
def test_a_backup_restores_into_a_ring_of_another_size(kv, db, p, make_cluster, tmp_path):
    db.put_many((p.encode() + n.to_bytes(2), bytes([n % 256]) * (n % 50)) for n in range(5000))
    db.put(p + "expiring", "soon", ttl=3600)
    path = tmp_path / "backup.jsonl.gz"
    assert "at one instant" in kv("export", path, "--prefix", p).stderr
    url = make_cluster().start(1).urls[0]

    cut = tmp_path / "cut.jsonl"
    cut.write_bytes(b"".join(gzip.decompress(path.read_bytes()).splitlines(keepends=True)[:-1]))
    assert "line 5002: the export is cut off" in kv("import", cut, endpoint=url, status=1).stderr
    assert "Would import 5,001 items" in kv("import", path, "--dry-run", endpoint=url).stdout
    with Client(url) as restored:
        assert restored.count() == 0
        assert "Imported 5,001 items" in kv("import", path, endpoint=url).stdout
        assert contents(restored) == contents(db, prefix=p)
    assert kv("delete", "--all", endpoint=url).stdout == "5001\n"


def test_repeated_and_expired_keys_are_reported(kv, db, p, tmp_path):
    (tmp_path / "a.csv").write_text(f"key,value,expires_at\n{p}a,1,\n{p}b,2,\n{p}a,3,\n{p}old,4,1000\n")
    notes = kv("import", tmp_path / "a.csv").stderr
    assert f"line 4: '{p}a' repeats line 2" in notes and "line 5: left out, since it has expired" in notes
    assert [item.value for item in db.range(prefix=p)] == [b"3", b"2"]


def test_an_export_that_cannot_be_written_names_the_file(kv, tmp_path):
    assert "missing/a.jsonl: No such" in kv("export", tmp_path / "missing" / "a.jsonl", status=1).stderr


@pytest.mark.skipif(not (shutil.which("etcd") and shutil.which("etcdctl")), reason="needs etcd and etcdctl")
def test_a_real_etcd_imports_byte_for_byte(kv, db, p, make_cluster, tmp_path):
    ports = make_cluster()
    url, peer = (f"http://{ports.free_address()}" for _ in range(2))
    flags = [f"--{name}-client-urls={url}" for name in ("listen", "advertise")]
    flags += [f"--{name}-peer-urls={peer}" for name in ("listen", "initial-advertise")]
    flags += [f"--initial-cluster=default={peer}", f"--data-dir={tmp_path / 'etcd'}"]
    stored = {
        b"plain": b"007",
        b"empty": b"",
        b"\xff\0\n": bytes(range(256)),
        "ü/日本".encode(): b'{"a": 1.50}\r\n',
    }
    stored = {p.encode() + key: value for key, value in (stored | {b"large": b"\xfe" * 300_000}).items()}
    post = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
    with subprocess.Popen(["etcd", *flags], stderr=subprocess.DEVNULL) as etcd:
        try:
            for key, value in stored.items():
                body = orjson.dumps({"key": b64encode(key).decode(), "value": b64encode(value).decode()})
                wait_for(lambda body=body: post(f"{url}/v3/kv/put", body, 10).read(), "etcd")
            dump = subprocess.check_output(
                ["etcdctl", f"--endpoints={url}", "get", "--prefix", "", "-w", "json"]
            )
            mistakes = [
                subprocess.check_output(["etcdctl", f"--endpoints={url}", "get", p + "plain", *options])
                for options in ([], ["--keys-only"], ["--keys-only", "-w", "json"])
            ]
        finally:
            etcd.kill()
    (tmp_path / "dump").write_bytes(dump)
    assert "5 items from etcdctl's output" in kv("import", tmp_path / "dump").stdout
    for mistake in mistakes:
        (tmp_path / "dump").write_bytes(mistake)
        assert "would empty" in kv("import", tmp_path / "dump", status=1).stderr
    assert {item.key: item.value for item in db.range(prefix=p)} == stored


def test_an_import_picks_renames_and_prunes(kv, db, p, tmp_path):
    (file := tmp_path / "a.csv").write_text("key,value\nx/b,2\nother,9\nx/a,1\n")
    db.put_many({p + "a": "old", p + "ab": "old", p + "z": "old", p[:-1] + "0": "outside"})
    command = "import", file, "--prefix", "x/", "--into", p, "--prune"
    assert "Would delete 2 keys" in kv(*command, "--dry-run").stdout and db.count(prefix=p) == 3
    kv(*command)
    assert [(item.key[len(p) :], item.value) for item in db.range(prefix=p)] == [(b"a", b"1"), (b"b", b"2")]
    kv("import", file, "--prune", status=2)
    assert "nothing is pruned" in kv("import", file, "--prefix", p, "--prune", status=1).stderr
    assert db.count(prefix=p[:-1]) == 3


def test_an_edited_export_is_imported_with_a_note(kv, db, p, tmp_path):
    db.put_many({p + "a": "one", p + "b": b"\xff"})
    db.put(p + "c", "three", ttl=1000)
    export, file = kv("export", "-", "--prefix", p).stdout, tmp_path / "file"
    file.write_text(export.replace("\n", "\r\n") * 2)
    assert "checksum" not in kv("import", file).stderr
    file.write_text(export.replace('"one"', '"two"'))
    assert "fails its checksum" in kv("import", file).stderr
    assert db.get(p + "a").text == "two"
    file.write_text(export.replace(p + "a", p + "x"))
    assert "nothing is pruned" in kv("import", file, "--prefix", p, "--prune", status=1).stderr
    assert db.get(p + "a").text == "two"


def test_exports_to_a_descriptor_follow_what_it_had(db, p, shared_cluster, tmp_path):
    db.put(p, "1")
    export = f"'{sys.executable}' -m kvstore_api export --prefix {p} --endpoint {shared_cluster.urls[0]}"
    script = f"echo old > a; ln -s /dev/fd/1 link; {export} /dev/stdout >> a; "
    script += f"({export} link; {export} /dev/stdout) > b"
    subprocess.run(script, shell=True, cwd=tmp_path, check=True, capture_output=True)
    assert (tmp_path / "a").read_text().startswith("old\n{")
    assert (tmp_path / "b").read_text().count('"done"') == 2


def test_a_file_that_cannot_be_renamed_over_is_written_in_place(kv, db, p, tmp_path, monkeypatch):
    def busy(*paths):
        raise OSError(errno.EBUSY, "Device or resource busy")

    (tmp_path / "a").write_text("old")
    monkeypatch.setattr("os.replace", busy)
    kv("export", tmp_path / "a", "--prefix", p)
    assert [file.read_text().count("\n") for file in tmp_path.iterdir()] == [2]


@pytest.mark.parametrize(("value", "noted"), [("aGVsbG8=", True), ("hello", False)])
def test_an_array_that_was_written_for_consul_gets_a_note(kv, value, noted, tmp_path):
    text = (
        f'[{{"key": "a", "value": "MTIz"}}, {{"key": "b", "value": "{value}"}}, {{"key": "c", "value": ""}}]'
    )
    (tmp_path / "a").write_text(text)
    assert ("--format consul" in kv("import", tmp_path / "a", "--dry-run").stderr) == noted

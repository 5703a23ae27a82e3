"""Backup and restore, through real nodes."""

import json
import random
import shutil
import tarfile
import time
from datetime import UTC, datetime
from pathlib import Path

import pytest

from kvstore import Client
from kvstore_api.backup.journal import Journal
from kvstore_api.backup.places import Directory
from kvstore_sim.workloads.backups import held_at


def contents(db, prefix):
    return {item.key[len(prefix) :]: (item.value, item.expires_at) for item in db.range(prefix=prefix)}


def stir(db, p, seed):
    rng = random.Random(seed)
    for _ in range(12):
        key = p.encode() + rng.choice([b"a", b"b/1", b"b/2", b"\xff\0", b"c\n"])
        if (luck := rng.random()) < 0.6 or not db.get(key):
            db.put(key, rng.randbytes(rng.choice([0, 1, 300])), ttl=rng.choice([None, 5000]))
        else:
            db.delete(key) if luck < 0.8 else db.touch(key, rng.uniform(1000, 9000))
    return db.at().version, contents(db, p)


@pytest.fixture
def s3(monkeypatch):
    """A bucket on moto's server, which gives three names to a page."""
    boto3, server = pytest.importorskip("boto3"), pytest.importorskip("moto.server")
    running = server.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    running.start()
    for name, value in {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{running.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "127.0.0.1",
        "MOTO_S3_DEFAULT_MAX_KEYS": "3",
    }.items():
        monkeypatch.setenv(name, value)
    boto3.Session().client("s3").create_bucket(Bucket="backups")
    yield "s3://backups"
    running.stop()


def test_the_undo_writes_only_what_differs_and_asks_first(kv, db, p):
    db.put_many({p + "same": "1", p + "changed": "1", p + "deleted": "1", p[:-1] + "0": "outside"})
    before, same = contents(db, p), db.get(p + "same").version
    time.sleep(0.1)
    moment = datetime.now(UTC).isoformat()
    time.sleep(0.1)
    db.put_many({p + "changed": "2", p + "new": "2", p[:-1] + "0": "later"})
    db.delete(p + "deleted")
    undo = "restore", "--at", moment, "--prefix", p
    assert "Would put 2 keys and delete 1" in kv(*undo, "--dry-run").stdout
    assert "--yes" in kv(*undo, status=1).stderr and db.get(p + "new")
    assert "put 2 keys and deleted 1" in kv(*undo, "--yes").stdout
    assert (contents(db, p), db.get(p + "same").version) == (before, same)
    assert db.get(p[:-1] + "0").text == "later"
    assert "put 0 keys and deleted 0" in kv(*undo).stdout
    assert "reaches back only" in kv("restore", "--at", "-300d", "--prefix", p, "--yes", status=1).stderr


@pytest.mark.parametrize("kind", ["directory", pytest.param("s3", marks=pytest.mark.slow)])
def test_every_moment_is_restored_as_it_was(kv, db, p, tmp_path, request, kind):
    place = tmp_path / "new" / "place" if kind == "directory" else f"{request.getfixturevalue('s3')}/{p}"
    stir(db, p, 0)
    kv("backup", place, "--prefix", p)
    states = []
    for run in range(2):
        states += [stir(db, p, 3 * run + step) for step in (1, 2, 3)]
        kv("backup", place, "--prefix", p)
    copy = f"copy-{p}"
    for version, state in states:
        kv("restore", place, "--at", version, "--into", copy, "--yes")
        assert contents(db, copy) == state
    [listed] = json.loads(kv("backup", place, "--list", "--json", endpoint="127.0.0.1:1").stdout)["moments"]
    for edge in ("from", "to"):
        kv("restore", place, "--at", listed[edge], "--dry-run")
    assert "all sound" in kv("backup", place, "--check", "--max-lag", "10m", endpoint="127.0.0.1:1").stdout
    assert "behind" in kv("backup", place, "--list", "--max-lag", "1ms", status=1).stderr
    db.delete_range(prefix=p)
    kv("restore", place, "--prefix", p + "b/", "--yes")
    assert contents(db, p) == {key: held for key, held in states[-1][1].items() if key.startswith(b"b/")}


@pytest.mark.parametrize("harm", ["delete", "flip", "cut"])
def test_harm_to_any_file_is_named_or_costs_nothing(kv, db, p, tmp_path, harm):
    for seed in range(2):
        _, state = stir(db, p, seed)
        kv("backup", tmp_path / "sound", "--prefix", p)
    for number, file in enumerate(sorted((tmp_path / "sound").glob("*/*"))):
        name, place = str(file.relative_to(tmp_path / "sound")), tmp_path / str(number)
        shutil.copytree(tmp_path / "sound", place)
        content = bytearray(file.read_bytes())
        content[len(content) // 2] ^= 1
        if harm == "delete":
            (place / name).unlink()
        else:
            (place / name).write_bytes(content if harm == "flip" else content[: len(content) // 2])
        into, is_spare = f"{number}-{p}", name.startswith("catalog")
        restored = kv("restore", place, "--into", into, "--yes", status=0 if is_spare else 1)
        assert contents(db, into) == (state if is_spare else {}) and (is_spare or name in restored.stderr)
        if harm != "delete" or ".copy" not in name:
            assert name in kv("backup", place, "--check", status=1).stderr


def test_a_run_that_finds_a_file_gone_takes_a_new_base(kv, db, p, tmp_path):
    _, state = stir(db, p, 0)
    kv("backup", tmp_path, "--prefix", p)
    next(tmp_path.glob("base/*")).unlink()
    assert "missing" in kv("backup", tmp_path, "--prefix", p).stderr
    kv("restore", tmp_path, "--into", f"copy-{p}", "--yes")
    assert contents(db, f"copy-{p}") == state
    assert "missing" in kv("backup", tmp_path, "--list", "--max-lag", "10m").stderr


def test_an_older_base_stands_in_for_a_damaged_one(kv, db, p, tmp_path, monkeypatch):
    kv("backup", tmp_path, "--prefix", p)
    older, (_, state) = set(tmp_path.glob("base/*")), stir(db, p, 0)
    monkeypatch.setattr("kvstore_api.backup.tidying._LEAST_FOR_A_BASE", 0)
    kv("backup", tmp_path, "--prefix", p)
    [newer] = set(tmp_path.glob("base/*")) - older
    newer.write_bytes(b"damaged")
    assert newer.name in kv("restore", tmp_path, "--into", f"copy-{p}", "--yes").stderr
    assert contents(db, f"copy-{p}") == state


def test_mistakes_are_refused(kv, db, p, tmp_path, make_cluster):
    db.put(p + "a", "1")
    kv("backup", tmp_path / "b", "--prefix", p)
    other = make_cluster().start(1).urls[0]
    for words, arguments in {
        "another cluster": ("backup", tmp_path / "b", "--prefix", p, "--endpoint", other),
        "other keys": ("backup", tmp_path / "b"),
        "no backup": ("restore", tmp_path / "nothing", "--yes"),
        "no place": ("backup", "gs://bucket"),
        "Not a directory": ("backup", "/dev/null/a"),
        "reach beyond": ("restore", tmp_path / "b", "--prefix", p[:3], "--yes"),
        "does not have that moment": ("restore", tmp_path / "b", "--at", "-1d", "--yes"),
        "1025 bytes": ("restore", tmp_path / "b", "--into", "x" * 1024, "--yes"),
    }.items():
        assert words in kv(*arguments, status=1).stderr
    for arguments in (
        ("restore",),
        ("restore", "--at", "-1s", "--prefix", ""),
        ("backup", "b", "--list", "--follow"),
    ):
        kv(*arguments, status=2)
    kv("restore", tmp_path / "b", "--yes", endpoint=other)
    with Client(other) as restored:
        assert contents(restored, p) == {b"a": (b"1", None)}


def test_a_lock_stays_with_its_holder_and_is_not_taken_again(kv, db, p, tmp_path):
    with db.lock(p + "lock", ttl=600):
        kv("backup", tmp_path / "b", "--prefix", p)
        kv("export", tmp_path / "file", "--prefix", p)
    for command in (
        ("restore", tmp_path / "b", "--yes"),
        ("import", tmp_path / "file", "--prefix", p, "--prune"),
    ):
        with db.lock(p + "lock", timeout=0) as lock:
            assert "--with-locks" in kv(*command).stderr
            db.transact(lock.guard)
    kv("restore", tmp_path / "b", "--yes", "--with-locks")
    assert db.count(prefix=p + "lock/.queue/") == 1


def test_a_key_that_has_expired_since_is_left_out(kv, db, p):
    version = db.put(p + "a", "1", ttl=0.2)
    time.sleep(0.3)
    assert "deadline has passed" in kv("restore", "--at", version, "--prefix", p, "--yes").stderr
    assert db.count(prefix=p) == 0


def test_a_backup_of_format_1_is_read(tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "compatibility" / "backup-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    [(era, first, _)] = Journal(place := Directory(tmp_path)).read().stretches
    assert {key: held[:2] for key, held in held_at(place, first)} == {
        b"a": (b"1", None),
        b"\xff": (b"\x80", None),
    }
    assert {key: held[:2] for key, held in held_at(place, era.through)} == {
        b"b": (b"2", 4102444800.0),
        b"\xff": (b"\x80", None),
    }

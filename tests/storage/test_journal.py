"""A copy of an open directory stands for what a crash leaves behind."""

import asyncio
import errno
import shutil
import threading
from contextlib import closing, contextmanager
from random import Random

import pytest

from kvstore_storage import DirectoryRefused, DiskFull, LmdbDisk, TableChanges

BLOCK = 4096


async def write(method, rows, cleared=()):
    done = asyncio.get_running_loop().create_future()
    method([TableChanges("t", cleared, rows)], done.set_result)
    assert await done is None


def rows_of(disk):
    return dict(disk.scan("t", b"", None, False, 1 << 30, 1 << 30)[0])


def reopened(path):
    with closing(LmdbDisk(path, ["t"])) as disk:
        return rows_of(disk)


def spoil(path, offset):
    with open(path / "journal", "r+b") as journal:
        journal.seek(offset)
        byte = journal.read(1)[0]
        journal.seek(offset)
        journal.write(bytes([byte ^ 1]))


@pytest.fixture
async def disk(tmp_path):
    with closing(LmdbDisk(tmp_path / "live", ["t"])) as disk:
        await write(disk.commit, [(b"committed", b"0")])
        yield disk


@pytest.fixture
def crash(tmp_path):
    def crash():
        shutil.rmtree(tmp_path / "crashed", ignore_errors=True)
        return shutil.copytree(tmp_path / "live", tmp_path / "crashed")

    return crash


@pytest.mark.parametrize("seed", range(3))
async def test_a_crash_keeps_every_append_and_commit_in_order(disk, crash, seed):
    random, model = Random(seed), rows_of(disk)
    for _ in range(150):
        start, end, *keys = (b"%02d" % random.randrange(30) for _ in range(4))
        cleared = [(start, end)] if random.random() < 0.2 else []
        size = random.choice([0, 10, BLOCK, 300_000, 300_000, 2_500_000 if random.random() < 0.2 else 1])
        rows = {key: random.choice([None, random.randbytes(size)]) for key in sorted(keys)}
        committing = random.random() < 0.05
        await write(disk.commit if committing else disk.append, list(rows.items()), cleared)
        model = {key: value for key, value in model.items() if not (cleared and start <= key < end)}
        model = {key: value for key, value in (model | rows).items() if value is not None}
        if committing:
            assert rows_of(disk) == model
        if random.random() < 0.15:
            assert reopened(crash()) == model


async def test_a_commit_voids_the_records_before_it(disk, crash):
    for key in (b"a", b"b", b"c"):
        await write(disk.append, [(key, b"old")])
    await write(disk.commit, [(b"b", None), (b"c", b"new")])
    await write(disk.append, [(b"a", b"new")])
    assert reopened(crash()) == {b"a": b"new", b"c": b"new", b"committed": b"0"}


async def test_appends_go_on_after_a_crash_and_survive_the_next(disk, crash, tmp_path):
    await write(disk.append, [(b"a", b"1")])
    with closing(LmdbDisk(crashed := crash(), ["t"])) as second:
        await write(second.append, [(b"b", b"2")])
        again = shutil.copytree(crashed, tmp_path / "again")
    assert reopened(again) == {b"a": b"1", b"b": b"2", b"committed": b"0"}


@pytest.mark.parametrize("offset", [0, 16, 19, 20, 30, 2 * BLOCK])
async def test_a_torn_last_record_is_dropped_whole(disk, crash, offset):
    await write(disk.append, [(b"a", b"1")])
    await write(disk.append, [(b"b", b"2"), (b"c", bytes(2 * BLOCK))])
    spoil(crashed := crash(), BLOCK + offset)
    assert reopened(crashed) == {b"a": b"1", b"committed": b"0"}


@pytest.mark.parametrize(
    ("harm", "reason"),
    [
        (lambda path: spoil(path, 30), "damaged at byte 0"),
        (lambda path: (path / "journal").unlink(), "missing"),
        (lambda path: (path / "journal").write_bytes(b""), "has 0 bytes"),
        (lambda path: (path / "journal").write_bytes(bytes(4 << 20)), "does not belong"),
        (lambda path: (path / "journal").write_bytes(b"another node's".ljust(4 << 20)), "does not belong"),
        (lambda path: (path / "data.mdb").unlink(), "data.mdb is lost"),
        (lambda path: (path / "data.mdb").write_bytes(b""), "data.mdb is lost"),
    ],
)
async def test_a_journal_that_has_lost_records_is_refused(disk, crash, harm, reason):
    await write(disk.append, [(b"a", b"0")])
    await write(disk.commit, [])
    await write(disk.append, [(b"a", b"1")])
    await write(disk.append, [(b"b", b"2")])
    harm(crashed := crash())
    for _ in range(2):
        with pytest.raises(DirectoryRefused, match=reason):
            LmdbDisk(crashed, ["t"])


@pytest.mark.parametrize("name", ["journal", "data.mdb"])
async def test_an_older_copy_of_one_file_is_refused(disk, crash, name):
    await write(disk.append, [(b"vote", b"1")])
    older = (crash() / name).read_bytes()
    for vote in (b"2", b"3"):
        await write(disk.commit, [])
        await write(disk.append, [(b"vote", vote)])
    ((crashed := crash()) / name).write_bytes(older)
    with pytest.raises(DirectoryRefused, match="does not belong"):
        LmdbDisk(crashed, ["t"])


async def test_a_replay_without_room_says_so_and_loses_nothing(disk, crash, monkeypatch):
    def full(disk, changes, mark):
        raise OSError(errno.ENOSPC, "No space left on device")

    await write(disk.append, [(b"a", b"1")])
    with monkeypatch.context() as patch:
        patch.setattr(LmdbDisk, "_commit", full)
        with pytest.raises(DirectoryRefused, match="free some space"):
            LmdbDisk(crashed := crash(), ["t"])
    assert reopened(crashed) == {b"a": b"1", b"committed": b"0"}


async def test_a_torn_record_stays_dropped_when_the_next_one_fills_its_holes(disk, crash, tmp_path):
    value = b"v" * 2000
    await write(disk.append, [(b"a", value)])
    spoil(crashed := crash(), 600)
    with closing(LmdbDisk(crashed, ["t"])) as second:
        assert rows_of(second) == {b"committed": b"0"}
        first_sector = (crashed / "journal").read_bytes()[:512]
        await write(second.append, [(b"b", value)])
        again = shutil.copytree(crashed, tmp_path / "again")
    with open(again / "journal", "r+b") as journal:
        journal.write(first_sector)  # The second crash stored all the other sectors.
    assert reopened(again) == {b"committed": b"0"}


@pytest.fixture
async def halved(disk):
    await write(disk.commit, [])
    assert disk.can_checkpoint
    return disk


@contextmanager
def held_commits(monkeypatch):
    """Commits of open disks that begin in this block end only after it."""
    gate, commit = threading.Event(), LmdbDisk._commit

    def slow(disk, *arguments):
        assert threading.current_thread().name != "lmdb" or gate.wait(60)
        commit(disk, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(LmdbDisk, "_commit", slow)
        try:
            yield
        finally:
            gate.set()


def begin(method, rows):
    done = asyncio.get_running_loop().create_future()
    method([TableChanges("t", (), rows)], done.set_result)
    return done


async def test_appends_go_on_beside_a_checkpoint_and_survive_a_crash_in_it(halved, crash, monkeypatch):
    model = rows_of(halved)
    for turn in (b"0", b"1", b"2"):  # So each half is sealed in its turn.
        await write(halved.append, [(b"both", b"sealed" + turn), (b"sealed", turn)])
        with held_commits(monkeypatch):
            checkpoint = begin(halved.checkpoint, [(b"deferred", turn)])
            await write(halved.append, [(b"both", turn)])
            model |= {b"both": turn, b"sealed": turn}
            assert reopened(crash()) == model and not checkpoint.done()
        assert await checkpoint is None
        model[b"deferred"] = turn
        assert reopened(crash()) == model


async def test_an_append_that_does_not_fit_waits_for_the_checkpoint(halved, crash, monkeypatch):
    await write(halved.append, [(b"a", b"old")])
    with held_commits(monkeypatch):
        checkpoint = begin(halved.checkpoint, [])
        await write(halved.append, [(b"b", b"1")])
        large = begin(halved.append, [(b"a", value := bytes(3 << 20))])
    assert await asyncio.gather(checkpoint, large) == [None, None]
    assert reopened(crash()) == rows_of(halved) == {b"a": value, b"b": b"1", b"committed": b"0"}


async def test_a_sealed_half_that_has_lost_its_last_record_is_refused(halved, crash, monkeypatch):
    await write(halved.append, [(b"a", b"1")])
    await write(halved.append, [(b"b", b"2")])
    with held_commits(monkeypatch):
        checkpoint = begin(halved.checkpoint, [])
        await write(halved.append, [(b"c", b"3")])
        spoil(crashed := crash(), BLOCK + 30)
    await checkpoint
    with pytest.raises(DirectoryRefused, match="damaged"):
        LmdbDisk(crashed, ["t"])


async def test_a_checkpoint_without_room_loses_nothing_and_can_be_tried_again(halved, crash, monkeypatch):
    def full(disk, changes, mark):
        raise OSError(errno.ENOSPC, "No space left on device")

    await write(halved.append, [(b"a", b"1")])
    with monkeypatch.context() as patch:
        patch.setattr(LmdbDisk, "_commit", full)
        assert isinstance(await begin(halved.checkpoint, [(b"deferred", b"1")]), DiskFull)
    await write(halved.append, [(b"a", b"2")])
    assert reopened(crash()) == {b"a": b"2", b"committed": b"0"}
    await write(halved.checkpoint, [(b"deferred", b"1")])
    assert reopened(crash()) == {b"a": b"2", b"committed": b"0", b"deferred": b"1"}


async def test_a_table_is_made_by_its_first_row_so_that_the_release_before_it_opens_the_file(
    disk, crash, tmp_path
):
    async def to_new(method, rows, cleared=()):
        done = asyncio.get_running_loop().create_future()
        method([TableChanges("new", cleared, rows)], done.set_result)
        assert await done is None

    disk.close()
    with closing(LmdbDisk(tmp_path / "live", ["t", "new"])) as newer:
        await to_new(newer.commit, [(b"a", None)], [(b"a", b"z")])
        assert newer.get("new", b"a") is None and newer.around("new", b"a", 1) == ([], [])
        assert reopened(crash()) == {b"committed": b"0"}
        await to_new(newer.append, [(b"a", b"1")])
        with closing(LmdbDisk(crash(), ["t", "new"])) as replayed:
            assert replayed.get("new", b"a") == b"1"
        await to_new(newer.commit, [(b"b", b"2")])
        assert newer.scan("new", b"", None, False, 9, 99) == ([(b"a", b"1"), (b"b", b"2")], True)

import asyncio
import os
from contextlib import closing, suppress
from itertools import product

import pytest

from kvstore.damage import Damaged
from kvstore.keys import Span
from kvstore.store.checksums import CheckedRows
from kvstore_storage import FORMAT, DirectoryRefused, DiskFailed, DiskFull, LmdbDisk, TableChanges, lmdb_disk


async def commit(disk, rows, cleared=()):
    done = asyncio.get_running_loop().create_future()
    disk.commit([TableChanges("t", cleared, rows)], done.set_result)
    return await done


def keys(disk, start=b"", end=None, reverse=False, limit=100, max_bytes=1000):
    rows, whole = disk.scan("t", start, end, reverse, limit, max_bytes)
    return b"".join(key for key, _ in rows), whole


def contents(path):
    return {file.name: (file.read_bytes(), file.stat().st_mtime_ns) for file in path.iterdir()}


@pytest.fixture
async def disk(tmp_path):
    with closing(LmdbDisk(tmp_path / "new" / "data", ["t"])) as disk:
        await commit(disk, [(key, b"") for key in (b"b", b"c", b"d")])
        yield disk


async def test_commits_survive_reopening(tmp_path):
    with closing(LmdbDisk(tmp_path, ["t"])) as disk:
        assert await commit(disk, [(b"k" * 1400, b"long"), (b"z", b"1")]) is None
        assert await commit(disk, [(b"z", None)]) is None
    with closing(LmdbDisk(tmp_path, ["t"])) as disk:
        assert (disk.get("t", b"k" * 1400), disk.get("t", b"z")) == (b"long", None)


async def test_scans_keep_to_their_bounds(disk):
    assert keys(disk) == (b"bcd", True)
    assert keys(disk, b"c", b"d") == (b"c", True)
    assert keys(disk, b"e") == (b"", True)
    assert keys(disk, limit=2) == (b"bc", False)
    assert keys(disk, max_bytes=1) == (b"b", False)
    assert keys(disk, reverse=True) == (b"dcb", True)
    assert keys(disk, b"c", b"z", reverse=True) == (b"dc", True)
    assert keys(disk, b"", b"b", reverse=True) == (b"", True)


async def test_a_range_is_cleared_before_rows_are_written(disk):
    await commit(disk, [(b"d", b"")], cleared=[(b"c", b"z"), (b"x", b"y")])
    assert keys(disk) == (b"bd", True)


async def test_a_failed_commit_stores_nothing(disk):
    assert isinstance(await commit(disk, [(b"a", b""), (b"k" * 5000, b"")]), DiskFailed)
    assert keys(disk) == (b"bcd", True)


def test_a_directory_in_use_is_refused(tmp_path):
    with closing(LmdbDisk(tmp_path, ["t"])):
        before = contents(tmp_path)
        with pytest.raises(DirectoryRefused, match="in use"):
            LmdbDisk(tmp_path, ["t"])
        assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("name", "text", "reason"),
    [
        ("FORMAT", f"{FORMAT + 1}\n", "upgrade"),
        ("FORMAT", "?", "damaged"),
        ("notes.txt", "mine", "other files"),
    ],
)
def test_a_directory_that_is_not_ours_is_left_untouched(tmp_path, name, text, reason):
    (tmp_path / name).write_text(text)
    before = contents(tmp_path)
    with pytest.raises(DirectoryRefused, match=reason):
        LmdbDisk(tmp_path, ["t"])
    assert contents(tmp_path) == before


async def test_the_map_grows_for_a_commit_that_does_not_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(lmdb_disk, "_SPARE_MAP_BYTES", 1 << 20)
    with closing(LmdbDisk(tmp_path, ["t"])) as disk:
        failures = []
        while failure := await commit(disk, [(b"k", bytes(3 << 20))]):
            failures.append(type(failure))
        assert set(failures) == {DiskFull} and len(failures) < 5
        assert disk.get("t", b"k") == bytes(3 << 20)


@pytest.mark.parametrize("garbled", [b"a-key", b"z-key", b"k-041"])
@pytest.mark.parametrize("place", [0, 40, 50, 99])
async def test_a_key_that_is_out_of_order_misleads_no_read_and_is_cut_out(tmp_path, place, garbled):
    with closing(LmdbDisk(tmp_path, ["t"])) as disk:
        near = []
        rows = CheckedRows("t", disk, lambda table, key: near.append(key))
        names = [b"k-%03d" % number for number in range(100)]
        await commit(disk, [(key, rows.summed(key, b"v")) for key in names])
        with open(tmp_path / "data.mdb", "r+b") as file:
            os.pwrite(file.fileno(), garbled, file.read().index(names[place]))
        for key in names:
            with suppress(Damaged):
                assert rows.get(key) == b"v" and key != names[place]
            for span, reverse in product([Span(key), Span(b"", key)], [False, True]):
                with suppress(Damaged):
                    found = [row[0] for row in rows.scan(span, 30, 1 << 20, reverse)[0]]
                    assert found == sorted(filter(span.__contains__, names), reverse=reverse)[:30]
        damage = next(filter(None, map(rows.examine, near)))
        assert [key for key in names if key in damage.span] == [names.pop(place)]
        disk.excise("t", damage.near, damage.rows)
        await commit(disk, [])
        assert [key for key, _ in rows.scan(Span(), 1000, 1 << 20, False)[0]] == names


async def test_a_file_whose_table_has_lost_its_name_is_refused(tmp_path):
    with closing(LmdbDisk(tmp_path, ["things"])) as disk:
        done = asyncio.get_running_loop().create_future()
        disk.commit([TableChanges("things", (), [(b"a", b"1")])], done.set_result)
        assert await done is None
    (tmp_path / "data.mdb").write_bytes((tmp_path / "data.mdb").read_bytes().replace(b"things", b"thinks"))
    with pytest.raises(DirectoryRefused, match="name of a table"):
        LmdbDisk(tmp_path, ["things"])


async def test_the_map_grows_by_more_than_the_machine_has_memory(disk, monkeypatch):
    memory_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    monkeypatch.setattr(lmdb_disk, "_SPARE_MAP_BYTES", 8 * memory_bytes)  # Well beyond its swap too.
    assert await commit(disk, [(b"e", b"")]) is None
    assert keys(disk) == (b"bcde", True)


async def test_a_map_that_cannot_grow_refuses_the_commit_and_is_still_read(disk, monkeypatch):
    monkeypatch.setattr(lmdb_disk, "_SPARE_MAP_BYTES", 1 << 62)
    assert isinstance(await commit(disk, [(b"e", b"")]), DiskFull)
    assert keys(disk) == (b"bcd", True)

"""The check of every page."""

import mmap
from contextlib import closing

import pytest
from lmdb.verify import verify

from kvstore_storage import FileDamaged, LmdbDisk, structure
from tests.storage.test_disk import commit

PAGE = mmap.PAGESIZE


@pytest.fixture
async def directory(tmp_path):
    """A sound file, of which LMDB's checker has more harmless things to say than it will list."""
    shrinking = [(b"k%03d" % number, bytes(pages * PAGE)) for number in range(300) for pages in (3, 1)]
    with closing(LmdbDisk(tmp_path, ["t"])) as disk:
        assert await commit(disk, [*shrinking, (b"z", b"the last value" + bytes(PAGE))]) is None
    assert "suppressed" in verify(str(tmp_path))[-1]
    return tmp_path


def test_many_harmless_findings_do_not_condemn_a_file(directory):
    structure.suspect(directory)
    with closing(LmdbDisk(directory, ["t"])) as disk:
        assert disk.get("t", b"k299") == bytes(PAGE)
    assert not (directory / "SUSPECT").exists()


def test_damage_is_found_behind_many_harmless_findings(directory):
    with open(directory / "data.mdb", "r+b") as file:
        page = file.read().index(b"the last value") // PAGE
        file.seek(page * PAGE)
        file.write(bytes(8))
    with pytest.raises(FileDamaged, match=f"page {page} stores mp_pgno 0"):
        LmdbDisk(directory, ["t"], checked=True)

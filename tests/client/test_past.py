import time
from datetime import UTC, datetime

import pytest

from kvstore import BadRequest, HistoryLost


def test_a_view_of_the_past_reads_as_a_snapshot_does(db, p):
    db.put_many({p + b"a": "1", p + b"b/c": "1"})
    then = db.at()
    time.sleep(0.1)
    moment = datetime.now(UTC)
    time.sleep(0.1)
    db.delete(p + b"a")
    db.put(p + b"d", "2")
    for view in (then, db.at(then.version), db.at(moment)):
        assert view.get(p + b"a").value == b"1" and view.get(p + b"d") is None
        assert [bool(item) for item in view.get_many([p + b"a", p + b"d"])] == [True, False]
        assert [item.key for item in view.range(prefix=p, reverse=True)] == [p + b"b/c", p + b"a"]
        assert list(view.keys(prefix=p, delimiter="/")) == [p + b"a", p + b"b/"]
        assert view.count(prefix=p) == 2


def test_a_bad_moment_is_refused(db):
    with pytest.raises(BadRequest, match="no time zone"):
        db.at(datetime(2030, 1, 5))
    with pytest.raises(BadRequest, match="future"):
        db.at(datetime(2200, 1, 5, tzinfo=UTC))
    with pytest.raises(TypeError):
        db.changes(after=time.time())
    with pytest.raises(HistoryLost) as caught:
        db.at(1).get("k")
    assert caught.value.oldest > 1


def test_a_history_goes_back_page_by_page(db, p):
    for number in range(210):
        db.put(p, str(number))
    db.delete(p)
    changes = list(db.history(p))
    assert [each.value for each in changes] == [None, *(b"%d" % number for number in reversed(range(210)))]
    assert list(db.history(p, limit=3)) == changes[:3] and list(db.history(p + b"never")) == []


def test_a_feed_gives_whole_commits_and_its_cursor_resumes_after_the_last_one_taken(db, p):
    start = db.put(p + b"a", "0")
    for value in "12":
        db.put(p + b"a", value)
    with db.changes(prefix=p, after=start, previous=True) as feed:
        (change,) = next(feed).changes
        assert (change.type, change.value, change.previous.value) == ("put", b"1", b"0")
        cursor = feed.cursor
    rest = db.changes(prefix=p, after=cursor, duration=0.5)
    assert [change.value for commit in rest for change in commit.changes] == [b"2"]


@pytest.mark.parametrize("method", ["changes", "watch"])
def test_a_cursor_moves_on_while_the_keys_are_quiet(db, p, method):
    with getattr(db, method)(prefix=p + b"quiet", duration=0.3 if method == "changes" else 5) as follower:
        first = follower.cursor
        db.put(p + b"busy", "1")
        assert list(follower) == [] and first != follower.cursor is not None


def test_a_watchs_cursor_never_passes_an_event_that_was_not_taken(db, p):
    with db.watch(prefix=p) as watch:
        db.put_many({p + b"a": "1", p + b"b": "1"})
        next(watch)
        cursor = watch.cursor
    assert p + b"b" in [event.key for event in db.watch(prefix=p, cursor=cursor, duration=0.5)]


def test_a_feed_does_not_go_on_from_a_version_of_another_cluster(db, p):
    version = db.at(prefix=p).version
    db.put(p, "1")
    assert len(list(db.changes(prefix=p, after=version, cluster_id=db.cluster_id, duration=0.3))) == 1
    for after in (version, version + 3600 * 10**6):
        with pytest.raises(HistoryLost, match="another cluster"):
            next(db.changes(prefix=p, after=after, cluster_id="another"))

"""One order of versions for the whole store, and the past that it makes readable.

Each slice counts its own versions: the next is its time in microseconds, or one more than the last if that is
higher. There is no oracle. What ties the slices together is that a transaction takes a version above those of
all its slices, and raises them all to it; and that a reader raises each slice to the version that it reads.

Take two slices. L has the key `a`, which is "5" at version 90, and R has `z`, which is "5" at version 95. L
is at 100, and R, whose clock is ahead, at 140. A transaction moves 1 from `a` to `z`:

    R   Prepare   locks `z` and keeps "6" aside. R is at 141, so the part will commit above that.
    L   Decide    takes 142, and writes `a` = "4". The table `past` gets (a, 142): "5" of version 90.
    R   a put     of another key, `y`, gets 150, while the part still waits.
    R   Finish    writes `z` = "6" at 142 too. `past` gets (z, 142): "5" of version 95.

A reader at 145 comes between the last two steps. L is only at 142, so one empty entry *closes* it at 145:
under any leader, its next version is higher. `a` has no row above 145 in `past`, so it is as it is now, "4".
R is closed already, but the part of 141 may commit at or below 145, so the reader waits for it, and then
finds "6". `y` is newer than 145 and has no row, so it was absent. A reader at 141 waits for nothing, and
finds "5" and "5" in the rows above 141. Either way the sum is 10.

A feed after 100 closes both slices at now, and reads their indexes: one commit of 142 with `a` and `z`, then
one of 150 with `y`. A watch does not wait for parts, so it is told of `y` before `z`.

Invariants:

- A slice's version never falls, and is apart from its time. So raising it expires no key.
- A key that has expired is in the past until its removal, which has a version like any change. A check
  removes the overdue keys that it meets. A read of the present that hides one answers only after that.
- Nothing is read below a key's *floor*, which only its slice's log raises. Each replica then deletes in its
  own time what lies below, except the records that a snapshot's version sees.
- The versions that a recovery may have undone lie in an outage, and are refused.

`closing` is a leader's side of a read, `feeds` has the feed of commits and a key's history, and `retention`
moves the floor. Below this package, `serving.moments` turns a time into a version, `slices.locking` gives a
transaction its version, and `contents.past` has the tables.

Read `contents/past.py` first, then `ReplicaReads.serve`.
"""

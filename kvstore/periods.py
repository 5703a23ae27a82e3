"""All that a node does in the background, and how often. Times are in seconds.

At each tick, which is `Settings.tick_s`, a tenth of a second, `scheduler` runs these steps:

    steady clock   notices that the process was paused
    contents       loads the tables in memory again, once their damage is mended
    replicas       Raft's clock. Heartbeats go every 2 ticks, and an election follows 10 to 15 silent ones.
    offering       offers copies to members that need one
    chunk sender   the same, in the way of release 0.2
    copy receiver  stops the copies that are no longer offered
    timekeeping    warns if the wall clock is off
    mender         mends the damage that reads have met
    dropper        ends a retired replica once another has its keys
    routes         asks after slices that have long had no leader
    traffic        closes a window of request counts, when one is full
    subscriptions  answers or drops the watches that have waited long enough
    participant    asks after prepared parts that have grown old
    decisions      finishes committed transactions
    store          a checkpoint, once changes have waited `Settings.defer_s`

and then these chores:

    tallies        cut the runs that have grown too large
    history        drops the records of release 0.2 that are too old or too many
    retention      deletes the past below the floors, and asks for higher ones while room is short
    sweeper        deletes some of the keys that no replica claims
    expiry         proposes to remove keys whose deadline has passed
    follower       deletes keys that are no longer mirrored, and keeps a task pulling for each mirrored slice
    unpinning      ends snapshots that have run out, and drops what they saved

Everything slower is below. Timeouts, and the pauses within one piece of work, stand beside that work.
"""

from __future__ import annotations

from kvstore.settings import Settings

# The ring. Each of the three falls to the last after a change, and doubles from there.
CHECK_NEIGHBOURS = 1.0
CHECK_FINGERS = 2.0
PROBE_A_REMEMBERED_PEER = 2.0
AFTER_A_CHANGE = 0.2
#: The names of the join list.
LOOK_UP_NAMES = 2.0

# The disk.
#: A pass over all rows takes no longer than this. A small store's is quicker.
SCRUB = 6 * 3600.0
SAVE_THE_SCRUB = 30.0
MEASURE_ROOM = 1.0
#: A disk that is not quick is timed this often, even if idle.
TIME_A_SLOW_DISK = 2.0
RETRY_A_FULL_DISK = 0.5

#: A leader compares its slice's time with its voters'.
COMPARE_TIMES = 1.0
#: A node tells its neighbours the number of its settings.
COMPARE_SETTINGS = 2.0
#: A leader counts what other slices hold of a prefix that has a quota.
COUNT_QUOTAS = 1.0
#: The server notes its requests, for the dashboard.
SAMPLE_REQUESTS = 5.0
#: The server asks after the nodes that the ring has dropped or suspects, for the dashboard.
LOOK_FOR_ABSENCES = 1.0

# These go on only until their work is done.
FINISH_THE_UPGRADE = 1.0
TAKE_A_NEW_ROLE = 0.5
LOOK_FOR_LATER_SLICES = 1.0
#: Long enough to meet the other nodes, and to hear if a replica here is merely out of date.
CARRY_OUT_A_RECOVERY = 3.0


def steer(settings: Settings) -> float:
    """A leader compares its slice with the ring, and takes one step: 1 s, and less while it moves."""
    return settings.steer_every_s


def plan_zones(settings: Settings) -> float:
    """The leader of the first slice gives each zone its part of the ring: 2 s."""
    return 2 * settings.steer_every_s


def balance(settings: Settings) -> float:
    """A node thinks of moving on the ring: `--balance-every`, 10 s, give or take half."""
    return settings.balance_every_s


def publish_load(settings: Settings) -> float:
    """A node tells the ring what it holds: 2 s."""
    return min(2.0, settings.balance_every_s / 2)


def check(settings: Settings) -> float:
    """The rest after a node has read all its rows, or a leader has compared its replicas: 10 minutes."""
    return settings.check_every_s


def raise_floors(settings: Settings) -> float:
    """A leader gives up the past that is older than `keep_past`: 10 s."""
    return min(10.0, settings.keep_past_s / 4)


def forget_answers(settings: Settings) -> float:
    """A leader drops the answers to idempotent writes that can no longer be repeated: 33 s."""
    return (settings.memory_s + settings.write_lifetime_s) / 10

"""Where plans get time and chance from. The simulator hands in its own, so that a seed replays them."""

import os
import random
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

# On these two, `time.monotonic` stands still while the machine sleeps, and a lock runs out meanwhile.
_monotonic: Callable[[], float]
if sys.platform == "linux":
    _monotonic = partial(time.clock_gettime, time.CLOCK_BOOTTIME)
elif sys.platform == "darwin":
    _monotonic = partial(time.clock_gettime, time.CLOCK_MONOTONIC)
else:
    _monotonic = time.monotonic


@dataclass(frozen=True, slots=True)
class Sources:
    """A clock and two sources of chance. The real ones keep no state that a fork would copy."""

    #: Steady time, in seconds.
    now: Callable[[], float] = _monotonic
    #: A number in `[0, 1)`, for jitter and for picking a node. Python seeds its own anew in a forked child.
    fraction: Callable[[], float] = random.random
    #: For idempotency keys, which nobody may guess and no two clients may share.
    secret_bytes: Callable[[int], bytes] = os.urandom


REAL = Sources()

"""Where plans get time and chance from. The simulator hands in its own, so that a seed replays them."""

import os
import random
import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Sources:
    """A clock and two sources of chance. The real ones keep no state that a fork would copy."""

    #: Steady time, in seconds.
    now: Callable[[], float] = time.monotonic
    #: A number in `[0, 1)`, for jitter and for picking a node. Python seeds its own anew in a forked child.
    fraction: Callable[[], float] = random.random
    #: For idempotency keys, which nobody may guess and no two clients may share.
    secret_bytes: Callable[[int], bytes] = os.urandom


REAL = Sources()

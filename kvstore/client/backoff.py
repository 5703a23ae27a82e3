"""Exponential backoff with full jitter, by tenacity.

A plan may not sleep, and has its clock and its random numbers from `Sources`. So tenacity's `sleep` hook
hands each pause to the plan, which checks its own deadline and yields a `Sleep`.
"""

from collections.abc import Iterator

from kvstore.client.sources import Sources


def backoff(first_s: float, longest_s: float, sources: Sources) -> Iterator[float]:
    """The pause after each failure: a random share of a bound that doubles, from `first_s` to `longest_s`.

    Take them all on one thread, since tenacity keeps its counts by thread.
    """
    import tenacity  # Only at the first failure. Most commands never retry, and start sooner without it.

    bound_s = tenacity.wait_exponential(multiplier=first_s, max=longest_s)
    pauses: list[float] = []
    retrying = tenacity.Retrying(wait=lambda state: sources.fraction() * bound_s(state), sleep=pauses.append)
    for attempt in retrying:
        if pauses:
            yield float(pauses.pop())
        with attempt:
            raise tenacity.TryAgain  # The plan asks for a pause only when its attempt has failed.

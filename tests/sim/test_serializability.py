"""The cycle checker against the definition: a search of every order."""

import math
from itertools import permutations
from random import Random

import pytest

from kvstore_sim.checkers.serializability import Transaction, check

KEYS = b"x", b"y", b"z"


def explains(order):
    """Whether running them one by one gives every read its version, lets versions only rise, and respects
    real time."""
    state = dict.fromkeys(KEYS, 0)
    for place, each in enumerate(order):
        if any(later.end < each.call for later in order[place + 1 :]):
            return False
        if any(state[key] != version for key, version in each.reads):
            return False
        if any(state[key] >= version for key, version in each.writes):
            return False
        state.update(each.writes)
    return True


def random_history(random):
    """A serial run, with its times blurred and then, mostly, something falsified."""
    state, versions, history = dict.fromkeys(KEYS, 0), {key: [0] for key in KEYS}, []
    for number in range(1, random.randint(2, 6) + 1):
        call, end = (
            number - random.randint(0, 3),
            random.choice([number + random.randint(0, 3)] * 4 + [math.inf]),
        )
        reads = [(key, state[key]) for key in random.sample(KEYS, random.randint(0, 2))]
        writes = [(key, number) for key in random.sample(KEYS, random.randint(0, 2))]
        state.update(writes)
        for key, version in writes:
            versions[key].append(version)
        history.append(Transaction(f"T{number}", call, end, reads, writes))
    for each in random.choices(history, k=random.randint(0, 2)):
        if each.reads and random.random() < 0.7:
            key = each.reads.pop()[0]
            each.reads.append((key, random.choice(versions[key])))
        else:
            each.call = random.randint(0, 7)
            each.end = each.call + random.randint(0, 1)
    return random.sample(history, len(history))


def test_it_agrees_with_a_search_of_every_order():
    random, verdicts = Random(0), []
    for _ in range(3000):
        history = random_history(random)
        verdicts.append(any(map(explains, permutations(history))))
        assert (check(history) is None) == verdicts[-1], history
    assert 600 < sum(verdicts) < 2400


@pytest.mark.parametrize(
    ("history", "reason"),
    [
        pytest.param(
            [
                Transaction("A", reads=[(b"x", 0)], writes=[(b"y", 1)]),
                Transaction("B", reads=[(b"y", 0)], writes=[(b"x", 1)]),
            ],
            "that was replaced by",
            id="write skew",
        ),
        pytest.param(
            [Transaction("A", 0, 1, writes=[(b"x", 1)]), Transaction("B", 2, 3, reads=[(b"x", 0)])],
            "A ended before the start of",
            id="stale read",
        ),
        pytest.param([Transaction("A", reads=[(b"x", 7)])], "which nobody wrote", id="dirty read"),
    ],
)
def test_it_says_what_is_wrong(history, reason):
    assert reason in check(history)

import json
import os
import random
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kvstore_sim.checkers.linearizability import Inconclusive, Operation, check

#: A JSON Lines file of histories with known verdicts, each with its `name`, `ops` and `linearizable`.
HISTORIES = os.environ.get("KVSTORE_TEST_HISTORIES", "")


def oracle(ops, value=None):
    """The definition itself: tries every order."""
    if all(op.returned is None for op in ops):
        return True
    for index, op in enumerate(ops):
        rest = ops[:index] + ops[index + 1 :]
        if any(other.returned is not None and other.returned < op.call for other in rest):
            continue
        if op.kind == "read":
            legal, after = op.value == value, value
        elif op.kind == "write":
            legal, after = True, op.value
        elif op.ok is False:
            legal, after = op.expect != value, value
        else:
            legal, after = op.expect == value, op.value
        if legal and oracle(rest, after):
            return True
    return False


def honest_history(rng, length, clients, unknown_share, values=None):
    """What clients of a correct register might record. Values are unique unless `values` bounds them."""
    free_at, plans = [0.0] * clients, []
    for number in range(length):
        client = free_at.index(min(free_at))
        call = free_at[client] + rng.random() / 10
        free_at[client] = returned = call + rng.expovariate(1)
        if rng.random() < unknown_share:
            plans.append((call + rng.expovariate(0.3), number, call, None))
        else:
            plans.append((rng.uniform(call, returned), number, call, returned))
    held, read, history = None, None, []
    for _, number, call, returned in sorted(plans):
        kind = rng.choice(["read", "read", "write", "cas"])
        value = None if rng.random() < 0.2 else number % (values or length)
        applies = returned is not None or rng.random() < 0.5
        if kind == "read":
            history.append(Operation("read", call, returned, read := held))
        elif kind == "write":
            history.append(Operation("write", call, returned, value))
            held = value if applies else held
        else:
            ok = None if returned is None else read == held
            history.append(Operation("cas", call, returned, value, read, ok))
            held = value if applies and read == held else held
    return history


@st.composite
def operations(draw):
    values = st.sampled_from([None, 1, 2, 3])
    kind, call = draw(st.sampled_from(["read", "write", "cas"])), draw(st.integers(0, 8))
    returned = draw(st.none() | st.integers(call, call + 4))
    if kind != "cas":
        return Operation(kind, call, returned, draw(values))
    ok = None if returned is None else draw(st.booleans())
    return Operation(kind, call, returned, draw(values), draw(values), ok)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.lists(operations(), max_size=7))
def test_agrees_with_brute_force_on_arbitrary_histories(history):
    assert (check(history) is None) == oracle(history)


def test_agrees_with_brute_force_on_nearly_honest_histories():
    verdicts = []
    for seed in range(1500):
        rng = random.Random(seed)
        history = honest_history(rng, 9, rng.randint(1, 5), rng.choice([0, 0.3]), rng.choice([2, None]))
        assert check(history) is None, seed
        for index in rng.sample(range(9), 2):
            history[index] = replace(history[index], value=rng.choice(history).value)
        verdicts.append(oracle(history))
        assert (check(history) is None) == verdicts[-1], seed
    assert 300 < sum(verdicts) < 1200


@pytest.mark.skipif(not HISTORIES, reason="KVSTORE_TEST_HISTORIES names no file")
def test_gives_the_known_verdicts_on_recorded_histories():
    cases = [json.loads(line) for line in Path(HISTORIES).read_text().splitlines()]
    assert {case["linearizable"] for case in cases} == {True, False}
    for case in cases:
        history = [
            Operation(op["op"], op["call"], op["return"], op["value"], op.get("expect"), op.get("ok"))
            for op in case["ops"]
        ]
        assert (check(history) is None) == case["linearizable"], case["name"]


@pytest.mark.parametrize("clients", [2, 8])
def test_finds_one_stale_read_in_a_long_history_with_many_unknown_outcomes(clients):
    history = honest_history(random.Random(clients), 4000, clients, unknown_share=0.03)
    assert sum(op.returned is None and op.kind != "read" for op in history) > 40
    assert check(history) is None

    old = next(op.value for op in history if op.kind == "write" and op.returned and op.value)
    stale = Operation("read", history[-9].call, history[-9].call + 1, old)
    assert str(stale) in check([*history, stale])


def test_an_unknown_write_takes_effect_once_at_most():
    history = [Operation("write", 0, None, "a"), Operation("read", 1, 2, None), Operation("read", 3, 4, "a")]
    assert check(history) is None
    assert check([*history, Operation("write", 5, 6, "b"), Operation("read", 7, 8, "a")])


def test_an_unknown_write_that_nobody_read_can_still_fail_a_cas():
    history = [Operation("write", 0, 1, "a"), Operation("cas", 4, 5, "c", "a", ok=False)]
    assert check(history)
    assert check([*history, Operation("write", 2, None, "b")]) is None


def test_raises_rather_than_pass_beyond_its_bound():
    with pytest.raises(Inconclusive):
        check(honest_history(random.Random(1), 200, 8, 0.1), max_steps=100)


@pytest.mark.parametrize("fields", [("get", 0, 1, 1), ("read", 2, 1, 1), ("cas", 0, 1, 1)])
def test_refuses_a_malformed_operation(fields):
    with pytest.raises(ValueError):
        Operation(*fields)

"""What must hold of the table of a replica's states, whatever is added to it."""

from kvstore.slices.replica_states import Data, Event, Voice, after


def reachable(start, events):
    found = {start}
    while (more := {after(state, event) for state in found for event in events}) - found:
        found |= more
    return found


def test_every_state_can_be_reached():
    assert reachable(Data.BLANK, Event) == set(Data)
    assert reachable(Voice.COUNTS, Event) == set(Voice)


def test_an_ended_replica_stays_ended():
    assert reachable(Data.ENDED, Event) == {Data.ENDED}


def test_only_new_keys_or_an_operator_make_an_unsound_replica_sound():
    others = set(Event) - {Event.FILLED, Event.ACCEPTED_AS_IS}
    assert all(state.unsound or not state.whole for state in reachable(Data.UNSOUND, others))


def test_only_new_keys_make_a_replica_whole():
    assert not any(state.whole for state in reachable(Data.BLANK, set(Event) - {Event.FILLED}))


def test_a_damaged_log_counts_again_only_once_it_is_salvaged_and_then_caught_up():
    for missing in (Event.LOG_SALVAGED, Event.CAUGHT_UP):
        assert Voice.COUNTS not in reachable(Voice.SILENT, set(Event) - {missing})
    assert after(Voice.SILENT, Event.CAUGHT_UP) is Voice.SILENT

"""How a slice's versions lie in its time. Where two merged halves disagree, the past is kept for longer."""

from __future__ import annotations

from kvstore.keys import Span

#: From each of these times on, versions run so far ahead of the slice's time. The oldest is first.
Leads = tuple[tuple[int, int], ...]
#: For each of the last merges, its version and the key at which the halves met. A watch of an idle slice has
#: its last version for a cursor, however old that is. So the other half's changes must not raise its floor.
Seams = tuple[tuple[int, bytes], ...]

_MOST = 16


def lead_at(leads: Leads, time_us: int) -> int:
    for since_us, lead_us in reversed(leads):
        if since_us <= time_us:
            return lead_us
    return 0


def with_lead(leads: Leads, since_us: int, lead_us: int) -> Leads:
    """If there are too many, the two oldest become the lower of them."""
    leads = (*leads, (since_us, lead_us))
    return leads if len(leads) <= _MOST else ((leads[0][0], min(leads[0][1], leads[1][1])), *leads[2:])


def postponed(leads: Leads, by_us: int, now_us: int) -> Leads:
    """The slice's time is put forward to `now_us`. Times that are past must still name the same versions."""
    moved = ((0, -by_us), *[(since_us + by_us, lead_us - by_us) for since_us, lead_us in leads])
    return (*moved, (max(now_us, moved[-1][0]), max(0, moved[-1][1])))


def lowest(one: Leads, other: Leads) -> Leads:
    leads: Leads = ()
    for since_us in sorted({since_us for since_us, _ in one + other}):
        if (lead_us := min(lead_at(one, since_us), lead_at(other, since_us))) != lead_at(leads, since_us):
            leads = with_lead(leads, since_us, lead_us)
    return leads


def joined(one: Seams, other: Seams, new: tuple[int, bytes]) -> Seams:
    return tuple(sorted({*one, *other, new})[-_MOST:])


def pieces(span: Span, seams: Seams, aged: int) -> list[Span]:
    """Those that were apart at some time since the version `aged`."""
    keys = sorted({key for version, key in seams if version > aged and span.start < key and key in span})
    return [Span(start, end) for start, end in zip([span.start, *keys], [*keys, span.end], strict=True)]

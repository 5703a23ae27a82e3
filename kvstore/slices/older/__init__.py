"""How release 0.2 copies and compares slices. Both serve only until an upgrade is over; see `gates.THE_PAST`.

Nothing new may use this package. Read `copying.py` first.
"""

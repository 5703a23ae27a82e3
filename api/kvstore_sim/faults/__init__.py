"""What goes wrong. `faults` has each kind, and `nemesis` draws a run's mix and aims it at `moments`.

Afterwards some seeds go on, with the settled ring, to one of `trials`, `traps` or `disaster`.
"""

"""The ring alone, without slices, for the figures of `docs/routing.md`. Read `run.py` first."""

"""Slices: one Raft group for each key range, steered toward where the ring wants it."""

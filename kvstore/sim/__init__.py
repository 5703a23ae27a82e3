"""The real node code on a virtual clock, network and disk. A seed replays a run exactly."""

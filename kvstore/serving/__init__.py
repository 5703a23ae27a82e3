"""Clients' requests: finding the slices that they touch, and asking those."""

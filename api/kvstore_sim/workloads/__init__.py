"""Clients. Each checks what it can at once, and records the rest. Read `workload.py` first."""

"""The SDK.

Everything that takes thought is written once, without I/O, as *plans*: generators that yield the steps in
`steps.py` and are sent each step's result. `session.py` has the retries, `backoff.py` their pauses,
`cluster_map.py` the routing, and `calls.py`, `batches.py`, `pages.py`, `events.py`, `transactions.py`,
`past.py` and `snapshots.py` the operations. `layers/` builds locks and more on top of those. `together.py`
lets calls that are made at the same time share a request.

`asynchronous.py`, `async_views.py` and `async_layers.py` give the plans their public form. `make generate`
writes the three blocking modules from those, so that editors and tracebacks see ordinary methods in both
clients. Each client has a driver of its own, which carries out the steps over aiohttp or over `wire.py`.

Invariant: a write keeps its idempotency key through all its attempts, so it applies once. Nothing here
imports the server.

Read `steps.py` first, and then `session.py`.
"""

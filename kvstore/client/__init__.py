"""The SDK.

Everything that takes thought is written once, without I/O, as *plans*: generators that yield the steps in
`steps.py` and are sent each step's result. `session.py` has the retries, `cluster_map.py` the routing, and
`calls.py`, `batches.py`, `pages.py`, `events.py`, `transactions.py` and `snapshots.py` the operations.
`layers/` builds locks and more on top of those.
`blocking.py` and `asynchronous.py`, with their views, give them their public form, and a driver each carries
out the steps, over http.client and over aiohttp.

Invariant: a write keeps its idempotency key through all its attempts, so it applies once. Nothing here
imports the server.

Read `steps.py` first, and then `session.py`.
"""

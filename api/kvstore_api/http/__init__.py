"""The HTTP interface. A request goes through these in order:

1. `port` and `listener` accept its `connection`, within the limits on connections.
2. `parsing` makes a `request.Request` of it. A peer's WebSocket goes to `peer_endpoint`, and aiohttp.
3. `router` finds its route, and checks that it is meant for here (`misrouting`), its origin, its token and
   its parameters.
4. The route's handler reads the body, waits for capacity (`limits`, `page_slots`), and asks the node.
5. `replies` encodes the answer, and the router writes it to the request's connection.

Most handlers are coroutines. Those of one key, in `keys`, go on by a callback instead, since a task would
cost as much as all their work. `exchange.Answer` says what a handler may return.

Steps 3 to 5 know nothing of sockets, and take time only from the node's loop and `Service.timer`. So the
simulator runs them as they are.

Invariants: nothing is asked of the node until the whole request has been checked. Every error is a `Failure`,
whose code decides the status.

Read `router.py` first, which lists the routes.
"""

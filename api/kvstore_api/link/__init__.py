"""Links between nodes: WebSockets on the port that also serves clients, each carrying frames one way.

`handshake` opens a link, and has its messages in order. `outgoing` dials and sends, and `resolver` looks up
names for it. The listening end is a route of the HTTP server, in `http/peer_endpoint.py`.

Invariant: a frame arrives at most once, and is reported as unsent only if it surely never will.

Read `handshake.py` first.
"""

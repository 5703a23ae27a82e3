"""Links between nodes: WebSockets on the port that also serves clients, each carrying frames one way."""

"""Every door to a node: HTTP, the peer link, the command line and the dashboard."""

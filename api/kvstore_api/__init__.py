"""Every door to a node. This is where real sockets, files, clocks and signals are.

    cli/         the `kvstore` command
    server.py    makes a real `Host` and `Disk`, and runs a `Node` on them behind one port
    http/        clients' requests
    link/        frames to other nodes
    transfer/    the files of export and import
    dashboard/   static pages, which use the HTTP interface as any client does

Invariant: all that comes from outside is checked and bounded here, before a node sees it.

Read `server.py` first.
"""

"""The HTTP interface. `router.py` lists the routes, and is the place to start reading."""

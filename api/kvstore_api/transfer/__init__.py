"""The files of `kvstore export` and `kvstore import`. Nothing here talks to a cluster."""

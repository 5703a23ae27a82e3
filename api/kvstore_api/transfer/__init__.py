"""The files of `kvstore export` and `kvstore import`. Nothing here talks to a cluster.

An import's bytes become lines in `text`. `formats` tells what kind of file they are, and `tables`,
`lists` or `json_formats` turn them into `records`. `exports` goes the other way, into an `output`.

Invariants: files are streamed, so their size does not matter, and an error names its line. Where a file gives
no value for a key, the record has `NO_VALUE`, which never replaces one.

Read `formats.py` first.
"""

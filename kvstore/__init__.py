"""An ordered, replicated key-value store. The names here are its Python SDK; all below them is private.

The clients are imported on first use, so that a node loads neither, and each loads only its own HTTP library.

The server starts at `node.py`, which makes all its parts. `slices/` holds the data, and `raft/` replicates
it.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from kvstore.client.errors import (
    BadRequest,
    ConditionFailed,
    Conflict,
    Error,
    Forbidden,
    HistoryLost,
    LockLost,
    LockTimeout,
    OutcomeUnknown,
    SnapshotGone,
    StorageFull,
    TooLarge,
    Unauthenticated,
    Unavailable,
)
from kvstore.release import VERSION

__version__ = VERSION

__all__ = [
    "Add",
    "AsyncChanges",
    "AsyncClient",
    "AsyncLock",
    "AsyncPast",
    "AsyncSnapshot",
    "AsyncSpace",
    "AsyncSpread",
    "AsyncTransaction",
    "AsyncWatch",
    "BadRequest",
    "Change",
    "Changes",
    "Client",
    "Commit",
    "ConditionFailed",
    "Conflict",
    "Delete",
    "Error",
    "Event",
    "Forbidden",
    "Get",
    "HistoryLost",
    "Item",
    "Lock",
    "LockLost",
    "LockTimeout",
    "OutcomeUnknown",
    "Past",
    "Place",
    "Put",
    "Size",
    "Snapshot",
    "SnapshotGone",
    "Space",
    "Spread",
    "StorageFull",
    "TooLarge",
    "Touch",
    "Transaction",
    "Unauthenticated",
    "Unavailable",
    "Watch",
    "pack",
    "tuple_range",
    "unpack",
]

if TYPE_CHECKING:
    from kvstore.client.async_layers import AsyncLock, AsyncSpace, AsyncSpread
    from kvstore.client.async_views import AsyncChanges, AsyncPast, AsyncSnapshot, AsyncTransaction
    from kvstore.client.asynchronous import AsyncClient, AsyncWatch
    from kvstore.client.blocking import Client, Watch
    from kvstore.client.blocking_layers import Lock, Space, Spread
    from kvstore.client.blocking_views import Changes, Past, Snapshot, Transaction
    from kvstore.client.items import Change, Commit, Event, Item, Size
    from kvstore.client.layers.space import Place
    from kvstore.client.layers.tuples import pack, tuple_range, unpack
    from kvstore.client.typed_operations import Add, Delete, Get, Put, Touch
else:
    _MODULES = {
        "AsyncClient": "asynchronous",
        "AsyncWatch": "asynchronous",
        "Client": "blocking",
        "Watch": "blocking",
        "AsyncSnapshot": "async_views",
        "AsyncTransaction": "async_views",
        "Snapshot": "blocking_views",
        "Transaction": "blocking_views",
        "AsyncChanges": "async_views",
        "AsyncPast": "async_views",
        "Changes": "blocking_views",
        "Past": "blocking_views",
        "Change": "items",
        "Commit": "items",
        "Event": "items",
        "Item": "items",
        "Size": "items",
        **dict.fromkeys(("Add", "Delete", "Get", "Put", "Touch"), "typed_operations"),
        "AsyncLock": "async_layers",
        "AsyncSpace": "async_layers",
        "AsyncSpread": "async_layers",
        "Lock": "blocking_layers",
        "Space": "blocking_layers",
        "Spread": "blocking_layers",
        "Place": "layers.space",
        "pack": "layers.tuples",
        "tuple_range": "layers.tuples",
        "unpack": "layers.tuples",
    }

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'kvstore' has no attribute {name!r}")
        return getattr(import_module(f"kvstore.client.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]

"""What the slices of one node hold. They share these tables, so a split or a merge moves no data."""

from __future__ import annotations

from kvstore.contents.answers import Answers
from kvstore.contents.history import History
from kvstore.contents.items import Items
from kvstore.host import Host
from kvstore.settings import Settings
from kvstore.store import Store


class Contents:
    def __init__(self, host: Host, store: Store, settings: Settings) -> None:
        self.items = Items(store)
        self.answers = Answers(store)
        self.history = History(host, store, settings)

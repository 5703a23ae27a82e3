"""How badly the network behaves just now."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass
class Weather:
    """The chance that a frame is lost, repeated, or held up for as much as `delay_s` and so overtaken.

    A stream repeats nothing. A loss or a delay stalls it, and now and then resets it.
    """

    loss: float = 0.0
    repeats: float = 0.0
    delays: float = 0.0
    delay_s: float = 0.0

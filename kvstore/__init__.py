"""An ordered, replicated key-value store."""

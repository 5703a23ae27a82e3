"""How a run fails."""


class Violation(Exception):
    """The store did something that its guarantees rule out."""

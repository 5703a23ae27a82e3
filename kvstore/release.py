"""This release's numbers, and those of the one before it, which is the only other that it talks to."""

VERSION = "0.2.0"
#: The newest peer protocol. It rises by one with each release that changes or adds a message.
PROTOCOL = 2

PREVIOUS_VERSION = "0.1.0"
PREVIOUS_PROTOCOL = 1

#: The first release that spoke each protocol, to tell an operator which one a node needs.
RELEASE_OF = {1: "0.1.0", 2: "0.2.0"}

"""This release's numbers, and those of the one before it, which is the only other that it talks to."""

VERSION = "0.3.0"
#: The newest peer protocol. It rises by one with each release that changes or adds a message.
PROTOCOL = 3

PREVIOUS_VERSION = "0.2.0"
PREVIOUS_PROTOCOL = 2

#: The first release that spoke each protocol, to tell an operator which one a node needs.
RELEASE_OF = {PREVIOUS_PROTOCOL: PREVIOUS_VERSION, PROTOCOL: VERSION}

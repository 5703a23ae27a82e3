"""The Chord# ring. It finds and places data, and never decides a read or a write."""

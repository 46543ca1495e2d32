"""One step of a splitting, on the host or compiled."""

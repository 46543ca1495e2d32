"""Tables of results, and their storage."""

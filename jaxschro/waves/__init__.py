"""The saved waves of many rows, behind one interface."""

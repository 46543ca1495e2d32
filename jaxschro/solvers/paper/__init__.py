"""The time-space algorithm of Katsaounis and Kyza."""

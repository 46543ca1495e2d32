"""The search of a tree for narrow features, jumps, kinks and poles."""

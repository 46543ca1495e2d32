"""Folders of results, checkpoints, and the migration of earlier formats."""

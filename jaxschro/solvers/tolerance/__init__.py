"""Adapts meshes and steps so that the bound ends below a tolerance."""

"""Uniform meshes and steps, with many rows side by side."""

"""The driver for uniform meshes and steps."""

"""Meshes, B-splines, quadrature, assembly and transfer between meshes."""

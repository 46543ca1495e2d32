"""Where the nodes go: uniform and bisected meshes, their refinement, and forced nodes."""

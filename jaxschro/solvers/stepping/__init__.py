"""What all solvers with time steps share: the state of a run on one mesh, and its summary."""

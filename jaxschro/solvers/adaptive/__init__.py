"""What the two adaptive solvers share."""

"""What a solver returns for a row, and the solutions and tables that users get."""

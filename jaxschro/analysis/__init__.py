"""What is derived from finished runs: observables, warnings and closed forms."""

"""Random problems on coupled surfaces, and a solver for them that shares no code with ours."""

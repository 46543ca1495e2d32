"""Study files, and running a study from start to end."""

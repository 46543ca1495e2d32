"""A problem's data as one row sees them: its initial value, its eigenstates and its absorbers."""

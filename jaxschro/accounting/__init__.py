"""The ledger that adds up the bound, the data's misfit, and a run's history."""

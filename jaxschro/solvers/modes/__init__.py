"""Rows that share one small basis of eigenmodes. `docs/bound.md` derives their bound."""

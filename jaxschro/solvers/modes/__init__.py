"""Rows that share one small basis of eigenmodes. `docs/modes.md` derives their bound."""

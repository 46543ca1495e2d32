"""Each solver takes a batch of rows and returns their outcomes. `choice.py` chooses among them."""

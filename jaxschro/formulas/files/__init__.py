"""Text files and tables of numbers, as editors and spreadsheets save them."""

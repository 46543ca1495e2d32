"""Tables as text, CSV, Markdown, LaTeX, HTML and xarray."""

"""Random problems that hide an obstacle in a packet's way, for the bound of the Fourier grid.

`cases` draws them, `elements` solves them with no code of jaxschro's, and `checks` compares.
"""

"""Random problems with two and three axes, and references that share no code with jaxschro."""

"""Python functions, traced by JAX and turned into trees."""

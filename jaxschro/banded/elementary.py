import jax.numpy as jnp
LIBRARY = jnp

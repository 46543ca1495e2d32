"""The equation, its data and the settings of a run. Nothing here loads JAX on import."""

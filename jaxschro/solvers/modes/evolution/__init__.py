"""The amplitudes of the modes in time: static, absorbing and driven."""

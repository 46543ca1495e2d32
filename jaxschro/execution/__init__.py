"""Where batches run: devices, and threads or a cluster."""

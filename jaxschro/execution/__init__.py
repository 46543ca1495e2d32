"""Where batches run: devices, and threads, processes or a cluster."""

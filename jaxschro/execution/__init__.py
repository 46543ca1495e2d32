"""From configurations to solutions: devices, the plan of batches, and threads or a cluster."""

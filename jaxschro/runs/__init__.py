"""What both host-side drivers share: the state of a run, its bookkeeping and its checks."""

"""A frame that follows a packet: the transform of Russo and Smereka, and when to use it."""

"""The parts of `relayd replay`."""

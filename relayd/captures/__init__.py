"""Channel captures in, results out: the files of `relayd replay`."""

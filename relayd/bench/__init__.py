"""Paced load against a daemon, for `relayd bench`."""

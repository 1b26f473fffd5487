"""The daemon as a process: how it is started, loaded and tuned."""

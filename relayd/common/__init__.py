"""Helpers that the commands and the capture readers share."""

"""Flags, and the values that they take, which several commands share."""

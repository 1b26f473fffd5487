"""How rows share the limits on a slot and on its antennas. allocator.py has the algorithm."""

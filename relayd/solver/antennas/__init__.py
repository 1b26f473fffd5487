"""The way from M antennas to the plane, and from there back to a rounded matrix."""

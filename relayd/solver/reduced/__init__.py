"""The 2x2 mathematics. Nothing here knows of antennas, formats or memory."""

"""Which axis of a channel array holds the frames, the subcarriers and the antennas."""

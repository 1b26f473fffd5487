"""The shared-memory lane: its layout, and the compiled loops at its two ends."""

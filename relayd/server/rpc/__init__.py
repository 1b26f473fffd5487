"""The daemon's gRPC side: its ports, its services and their share of the threads."""

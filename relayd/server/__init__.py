"""The daemon: settings, life cycle, the gRPC services and the metrics."""

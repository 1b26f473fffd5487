"""gRPC messages to and from slots and answers, for the client and the daemon alike."""

SERVICE = "relayd.v1.BeamformingService"
DEFAULT_ADDRESS = "127.0.0.1:50051"
DEFAULT_TIMEOUT_SECONDS = 10.0

# The daemon sends this header as soon as it has admitted a stream.
VERSION_HEADER = "relayd-version"

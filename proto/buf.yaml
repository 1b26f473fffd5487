version: v2
lint:
  use:
    - STANDARD
  # StreamSlots is SolveSlot on a stream, so the two share their messages.
  ignore_only:
    RPC_REQUEST_RESPONSE_UNIQUE: [relayd/v1/beamforming.proto]
    RPC_REQUEST_STANDARD_NAME: [relayd/v1/beamforming.proto]
    RPC_RESPONSE_STANDARD_NAME: [relayd/v1/beamforming.proto]

"""The standard reflection service, in a pool of its own."""

from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.text_format import MessageToString, Parse
from grpc_health.v1 import health_pb2
from grpc_reflection.v1alpha import reflection_pb2
from grpc_reflection.v1alpha.reflection import SERVICE_NAME, ReflectionServicer
from grpc_reflection.v1alpha.reflection_pb2 import ServerReflectionRequest

from relayd.server.rpc.admission import Pool, Router
from relayd.server.rpc.calls import Call, RefusalError, Send, end_call, parse
from relayd.server.rpc.health import HEALTH_SERVICE
from relayd.v1 import beamforming_pb2
from relayd.wire import SERVICE

MAX_REFLECTION_STREAMS = 32
_MAX_REQUEST_BYTES = 4096
# grpcio ships only v1alpha. The messages of v1 are the same on the wire.
_VERSIONS = (SERVICE_NAME, SERVICE_NAME.replace("v1alpha", "v1"))


def add_reflection(router: Router) -> None:
    servicer = ReflectionServicer((SERVICE, HEALTH_SERVICE, *_VERSIONS), _descriptors())

    def reflect(call: Call, send: Send) -> None:
        requests = call.requests
        context = call.context
        messages = (parse(ServerReflectionRequest, data, _MAX_REQUEST_BYTES) for data in requests)
        try:
            for response in servicer.ServerReflectionInfo(messages, context):
                send(response.SerializeToString())
        except RefusalError as refusal:
            end_call(context, refusal.code, refusal.details)
        send(None)

    pool = Pool("reflection streams", MAX_REFLECTION_STREAMS)
    for service in _VERSIONS:
        router.add_stream(f"/{service}/ServerReflectionInfo", pool, reflect)


def _descriptors() -> DescriptorPool:
    """Of every service that is listed, because a generic client asks for each one."""
    descriptors = DescriptorPool()
    for module in (beamforming_pb2, health_pb2, reflection_pb2):
        descriptors.AddSerializedFile(module.DESCRIPTOR.serialized_pb)
    alpha = FileDescriptorProto.FromString(reflection_pb2.DESCRIPTOR.serialized_pb)
    # The file's options mark v1alpha as deprecated.
    alpha.ClearField("options")
    stable = Parse(MessageToString(alpha).replace("v1alpha", "v1"), FileDescriptorProto())
    descriptors.AddSerializedFile(stable.SerializeToString())
    return descriptors

"""The standard reflection service, in a pool of its own."""

from grpc_reflection.v1alpha.reflection import SERVICE_NAME, ReflectionServicer
from grpc_reflection.v1alpha.reflection_pb2 import ServerReflectionRequest

from relayd.server.rpc.admission import Pool, Router
from relayd.server.rpc.calls import Call, RefusalError, Send, end_call, parse
from relayd.server.rpc.health import HEALTH_SERVICE
from relayd.wire import SERVICE

MAX_REFLECTION_STREAMS = 32
_MAX_REQUEST_BYTES = 4096


def add_reflection(router: Router) -> None:
    servicer = ReflectionServicer((SERVICE, HEALTH_SERVICE, SERVICE_NAME))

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
    # grpcio ships only v1alpha. The messages of v1 are the same on the wire.
    for service in (SERVICE_NAME, SERVICE_NAME.replace("v1alpha", "v1")):
        router.add_stream(f"/{service}/ServerReflectionInfo", pool, reflect)

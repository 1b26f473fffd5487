"""A grpcio server that parses nothing and answers with fixed bytes: the floor for any daemon.

Usage: python -m benchmarks.empty_server threaded|asyncio|uvloop UNARY_BYTES STREAM_BYTES
It prints its port, and serves until its standard input closes.
"""

import asyncio
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc
import uvloop

KINDS = ("threaded", "asyncio", "uvloop")


def _listen(server, unary, stream) -> None:
    handlers = {
        "Unary": grpc.unary_unary_rpc_method_handler(unary),
        "Stream": grpc.stream_stream_rpc_method_handler(stream),
    }
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("Empty", handlers)])
    print(server.add_insecure_port("127.0.0.1:0"), flush=True)


def _serve_threaded(pair: bytes, slot: bytes) -> None:
    server = grpc.server(ThreadPoolExecutor(4))
    _listen(server, lambda *_: pair, lambda requests, _: (slot for _ in requests))
    server.start()
    sys.stdin.read()
    server.stop(0)


async def _serve_asyncio(pair: bytes, slot: bytes) -> None:
    async def unary(_request, _context):
        return pair

    async def stream(_requests, context):
        while await context.read() is not grpc.aio.EOF:
            await context.write(slot)

    server = grpc.aio.server()
    _listen(server, unary, stream)
    await server.start()
    await asyncio.to_thread(sys.stdin.read)
    await server.stop(0)


if __name__ == "__main__":
    kind, *sizes = sys.argv[1:]
    responses = [bytes(int(size)) for size in sizes]
    if kind == "threaded":
        _serve_threaded(*responses)
    else:
        (uvloop if kind == "uvloop" else asyncio).run(_serve_asyncio(*responses))

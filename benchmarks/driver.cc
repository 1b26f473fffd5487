// Times round trips as a C++ controller sees them, so that no Python client dilutes a ratio.
//
//     driver unary|stream ADDRESS METHOD REQUEST_FILE
//     driver lane SOCKET_PATH - SLOT_FILE
//
// Each input line "COUNT PERIOD_SECONDS" gets one line of latencies in seconds. With a period, a
// latency runs from the time at which its request was due. SLOT_FILE holds pieces of a lane for 4
// antennas, each after its offset and size; copying them in and the answer out is part of the trip.
#include <grpcpp/generic/generic_stub.h>
#include <grpcpp/grpcpp.h>
#include <grpcpp/impl/codegen/client_unary_call.h>
#include <grpcpp/impl/codegen/sync_stream.h>

#include <fstream>
#include <functional>
#include <iostream>
#include <sstream>

#include "pacing.h"
#include "relayd_lane.h"

using grpc::ByteBuffer;
using grpc::internal::RpcMethod;

static int serve(const std::function<bool()>& round_trip) {
  size_t count;
  for (double period; std::cin >> count >> period;) {
    std::vector<double> latencies(count);
    const double start = now();
    for (size_t i = 0; i < count; i++) {
      const double due = wait_until_due(start, i, period);
      if (!round_trip()) return 1;
      latencies[i] = now() - due;
    }
    for (double latency : latencies) std::cout << latency << ' ';
    std::cout << std::endl;
  }
  return 0;
}

static int serve_lane(const char* path, const std::string& data) {
  relayd_lane lane;
  if (relayd_lane_open(&lane, path)) return 1;
  std::vector<char> status(lane.max_rows), matrices(lane.max_rows * 16 * 8);
  return serve([&] {
    for (const char* next = data.data(); next < data.data() + data.size();) {
      uint64_t place[2];
      memcpy(place, next, sizeof place);
      memcpy(reinterpret_cast<char*>(lane.control_) + place[0], next + sizeof place, place[1]);
      next += sizeof place + place[1];
    }
    if (relayd_lane_submit(&lane) || relayd_lane_wait(&lane, 10)) return false;
    memcpy(status.data(), lane.status, status.size());
    memcpy(matrices.data(), lane.matrices, matrices.size());
    return status[0] != 0;
  });
}

int main(int argc, char** argv) {
  if (argc != 5) return 2;
  const std::string mode = argv[1];
  std::ostringstream file;
  file << std::ifstream(argv[4], std::ios::binary).rdbuf();
  if (mode == "lane") return serve_lane(argv[2], file.str());

  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  auto channel = grpc::CreateCustomChannel(argv[2], grpc::InsecureChannelCredentials(), arguments);
  grpc::Slice slice(file.str());
  ByteBuffer request(&slice, 1), response;
  if (mode == "unary") {
    const RpcMethod method(argv[3], RpcMethod::NORMAL_RPC, channel);
    return serve([&] {
      grpc::ClientContext context;
      return grpc::internal::BlockingUnaryCall(channel.get(), method, &context, request, &response).ok();
    });
  }
  grpc::ClientContext context;
  const RpcMethod method(argv[3], RpcMethod::BIDI_STREAMING, channel);
  auto* stream = grpc::internal::ClientReaderWriterFactory<ByteBuffer, ByteBuffer>::Create(
      channel.get(), method, &context);
  const int status = serve([&] { return stream->Write(request) && stream->Read(&response); });
  context.TryCancel();
  return status;
}

// Stream slots to a daemon, and check each SINR from the bytes that come back.
//
// Usage: controller HOST:PORT | unix:PATH

#include <grpcpp/grpcpp.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <cmath>
#include <complex>
#include <cstdio>
#include <cstring>
#include <random>
#include <stdexcept>
#include <string>
#include <vector>

#include "relayd/v1/beamforming.grpc.pb.h"

namespace {

namespace v1 = relayd::v1;

constexpr size_t kSlots = 100, kRows = 273, kAntennas = 4;
constexpr double kTxPowerWatts = 10, kNoiseWatts = 1, kRelayNoiseWatts = 1, kTargetDb = 10;
constexpr double kToleranceDb = 0.001;  // What STATUS_OK promises for CF32.

// On a little-endian host, these have the layout of CF32 on the wire.
static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__);
using Channel = std::array<std::complex<float>, kAntennas>;
using Matrix = std::array<Channel, kAntennas>;  // Row by row.

using Stream = grpc::ClientReaderWriter<v1::SolveSlotRequest, v1::SolveSlotResponse>;

struct Totals {
  size_t slots = 0, served_rows = 0;
  double lowest_sinr_db = INFINITY;
};

// Rayleigh fading stands in for the channel estimator.
std::vector<Channel> EstimateChannels(std::mt19937& random) {
  std::normal_distribution<float> normal(0, std::sqrt(0.5f));
  std::vector<Channel> channels(kRows);
  for (Channel& channel : channels) {
    for (auto& gain : channel) gain = {normal(random), normal(random)};
  }
  return channels;
}

// The fields that stay the same from slot to slot.
v1::SolveSlotRequest MakeRequest() {
  v1::SolveSlotRequest request;
  request.set_antennas(kAntennas);
  request.set_format(v1::SAMPLE_FORMAT_CF32);
  request.add_relay_noise_watts(kRelayNoiseWatts);
  for (v1::SlotTerminal* terminal : {request.mutable_terminal1(), request.mutable_terminal2()}) {
    terminal->add_tx_power_watts(kTxPowerWatts);
    terminal->add_noise_watts(kNoiseWatts);
    terminal->add_sinr_target_db(kTargetDb);
  }
  return request;
}

// p |ownᵀ A other|² / (relay noise ‖ownᵀ A‖² + noise). Nothing is conjugated.
double SinrDb(const Matrix& a, const Channel& own, const Channel& other) {
  using Complex = std::complex<double>;
  Complex signal = 0;
  double noise = kNoiseWatts;
  for (size_t column = 0; column < kAntennas; ++column) {
    Complex heard = 0;
    for (size_t i = 0; i < kAntennas; ++i) heard += Complex(own[i]) * Complex(a[i][column]);
    signal += heard * Complex(other[column]);
    noise += kRelayNoiseWatts * std::norm(heard);
  }
  return 10 * std::log10(kTxPowerWatts * std::norm(signal) / noise);
}

void CheckSlot(const v1::SolveSlotResponse& response, const std::vector<Channel>& h1,
               const std::vector<Channel>& h2, Totals& totals) {
  if (!response.error().empty()) throw std::runtime_error("refused: " + response.error());
  if (response.sequence() != totals.slots || response.status().size() != kRows ||
      response.matrices().size() != kRows * sizeof(Matrix)) {
    throw std::runtime_error("the response does not match the request");
  }
  for (size_t row = 0; row < kRows; ++row) {
    // Any other row has a matrix of zeros, which mutes the relay there.
    if (response.status()[row] != v1::STATUS_OK) continue;
    Matrix a;  // A copy, because protobuf's bytes need not be aligned.
    std::memcpy(&a, response.matrices().data() + row * sizeof a, sizeof a);
    for (double sinr_db : {SinrDb(a, h1[row], h2[row]), SinrDb(a, h2[row], h1[row])}) {
      if (!(sinr_db >= kTargetDb - kToleranceDb)) {
        throw std::runtime_error("a matrix gives only " + std::to_string(sinr_db) + " dB");
      }
      totals.lowest_sinr_db = std::min(totals.lowest_sinr_db, sinr_db);
    }
    ++totals.served_rows;
  }
  ++totals.slots;
}

// Stops early if the stream breaks.
Totals ExchangeSlots(Stream& stream) {
  std::mt19937 random(0);
  v1::SolveSlotRequest request = MakeRequest();
  v1::SolveSlotResponse response;
  Totals totals;
  while (totals.slots < kSlots) {
    const auto h1 = EstimateChannels(random), h2 = EstimateChannels(random);
    request.set_sequence(totals.slots);
    request.mutable_terminal1()->set_channel(h1.data(), kRows * sizeof(Channel));
    request.mutable_terminal2()->set_channel(h2.data(), kRows * sizeof(Channel));
    const auto sent = std::chrono::steady_clock::now();
    if (!stream.Write(request) || !stream.Read(&response)) break;
    // The next request tells the daemon's metrics how long this one really took.
    const std::chrono::duration<double> latency = std::chrono::steady_clock::now() - sent;
    request.set_previous_latency_seconds(latency.count());
    CheckSlot(response, h1, h2, totals);
  }
  return totals;
}

Totals Run(const std::string& address) {
  grpc::ChannelArguments arguments;
  // The daemon's largest response. gRPC's default is 4 MiB.
  arguments.SetMaxReceiveMessageSize(32 << 20);
  auto stub = v1::BeamformingService::NewStub(
      grpc::CreateCustomChannel(address, grpc::InsecureChannelCredentials(), arguments));
  grpc::ClientContext context;
  // This covers the whole stream, so a controller that runs for good sets none.
  context.set_deadline(std::chrono::system_clock::now() + std::chrono::minutes(1));
  auto stream = stub->StreamSlots(&context);
  const Totals totals = ExchangeSlots(*stream);
  stream->WritesDone();
  if (const grpc::Status status = stream->Finish(); !status.ok()) {
    throw std::runtime_error("the stream failed: " + status.error_message());
  }
  if (totals.slots < kSlots) throw std::runtime_error("the stream ended early");
  return totals;
}

}  // namespace

int main(int argc, char** argv) {
  if (argc != 2) {
    std::fprintf(stderr, "usage: controller HOST:PORT | unix:PATH\n");
    return 2;
  }
  try {
    const Totals totals = Run(argv[1]);
    if (totals.served_rows == 0) throw std::runtime_error("no row was served");
    std::printf("%zu of %zu rows served, lowest SINR %.3f dB\n", totals.served_rows,
                kSlots * kRows, totals.lowest_sinr_db);
  } catch (const std::runtime_error& error) {
    std::fprintf(stderr, "controller: %s\n", error.what());
    return 1;
  }
}

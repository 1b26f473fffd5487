// Stream slots to a daemon, and check each SINR from the bytes that come back.
//
// If the daemon is restarted or replaced, the controller opens a new stream and goes on.
//
// Usage: controller ADDRESS [SLOTS]

#include <grpcpp/grpcpp.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <cmath>
#include <complex>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <random>
#include <stdexcept>
#include <string>
#include <thread>
#include <vector>

#include "relayd/v1/beamforming.grpc.pb.h"

namespace {

namespace v1 = relayd::v1;

constexpr size_t kDefaultSlots = 100, kRows = 273, kAntennas = 4;
constexpr double kTxPowerWatts = 10, kNoiseWatts = 1, kRelayNoiseWatts = 1, kTargetDb = 10;
constexpr double kToleranceDb = 0.001;  // What STATUS_OK promises for CF32.
constexpr std::chrono::milliseconds kRetryPause{10};
constexpr std::chrono::seconds kGiveUpAfter{30};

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
void ExchangeSlots(Stream& stream, size_t slots, Totals& totals) {
  std::mt19937 random(totals.slots);
  v1::SolveSlotRequest request = MakeRequest();
  v1::SolveSlotResponse response;
  while (totals.slots < slots) {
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
}

// Each stream has a channel of its own. One that has failed would wait a second or more before it
// tried to connect again, and so would a new one that shared its pool.
grpc::Status RunStream(const std::string& address, size_t slots, Totals& totals) {
  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
  // The daemon's largest response. gRPC's default is 4 MiB.
  arguments.SetMaxReceiveMessageSize(32 << 20);
  // A deadline would cover the whole stream, so pings find a daemon that has vanished.
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIME_MS, 10'000);
  auto stub = v1::BeamformingService::NewStub(
      grpc::CreateCustomChannel(address, grpc::InsecureChannelCredentials(), arguments));
  grpc::ClientContext context;
  auto stream = stub->StreamSlots(&context);
  ExchangeSlots(*stream, slots, totals);
  stream->WritesDone();
  return stream->Finish();
}

Totals Run(const std::string& address, size_t slots) {
  Totals totals;
  // Until a slot is answered, a failure is more likely a wrong address than a restart.
  auto give_up = std::chrono::steady_clock::time_point::min();
  while (true) {
    const size_t before = totals.slots;
    const grpc::Status status = RunStream(address, slots, totals);
    if (totals.slots == slots) return totals;
    const auto now = std::chrono::steady_clock::now();
    if (totals.slots > before) give_up = now + kGiveUpAfter;
    if (status.error_code() != grpc::StatusCode::UNAVAILABLE || now > give_up) {
      throw std::runtime_error("the stream ended early: " + status.error_message());
    }
    // After an upgrade the next daemon is ready, so the first attempt does not wait.
    if (totals.slots == before) std::this_thread::sleep_for(kRetryPause);
  }
}

}  // namespace

int main(int argc, char** argv) {
  const long slots = argc == 3 ? std::atol(argv[2]) : kDefaultSlots;
  if (argc < 2 || argc > 3 || slots <= 0) {
    std::fprintf(stderr, "usage: controller ADDRESS [SLOTS]\n");
    return 2;
  }
  try {
    const Totals totals = Run(argv[1], slots);
    if (totals.served_rows == 0) throw std::runtime_error("no row was served");
    std::printf("%zu of %zu rows served, lowest SINR %.3f dB\n", totals.served_rows,
                totals.slots * kRows, totals.lowest_sinr_db);
  } catch (const std::runtime_error& error) {
    std::fprintf(stderr, "controller: %s\n", error.what());
    return 1;
  }
}

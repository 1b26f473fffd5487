/* Print the seconds of each of COUNT round trips on a lane, for benchmarks/realtime.py.
 *
 *     realtime SOCKET_PATH COUNT CHANNELS_FILE
 *
 * The file holds both channels of a full slot, as CF32. The priority and the core are inherited.
 */
#include <stdio.h>
#include <stdlib.h>

#include "pacing.h"
#include "relayd_lane.h"

enum { MOST_TRIPS = 10000, MOST_SECONDS = 60 };

int main(int argc, char **argv) {
    static double seconds[MOST_TRIPS];
    relayd_lane lane;
    alarm(MOST_SECONDS);
    if (argc != 4 || relayd_lane_open(&lane, argv[1])) return 1;
    const int trips = atoi(argv[2]);
    const size_t bytes = 2 * sizeof(float) * lane.max_rows * lane.max_antennas;
    FILE *channels = fopen(argv[3], "rb");
    if (trips > MOST_TRIPS || !channels) return 1;
    if (!fread(lane.channel1, bytes, 1, channels) || !fread(lane.channel2, bytes, 1, channels))
        return 1;

    lane.slot->rows = lane.max_rows;
    lane.slot->antennas = lane.max_antennas;
    double *values = lane.slot->values;
    values[RELAYD_TX_POWER1_WATTS] = values[RELAYD_TX_POWER2_WATTS] = 10;
    values[RELAYD_SINR_TARGET1_DB] = values[RELAYD_SINR_TARGET2_DB] = 10;
    values[RELAYD_NOISE1_WATTS] = values[RELAYD_NOISE2_WATTS] = 1;
    values[RELAYD_RELAY_NOISE_WATTS] = 1;

    for (int trip = 0; trip < trips; trip++) {
        const double started = now();
        if (relayd_lane_submit(&lane) || relayd_lane_wait(&lane, 10)) return 1;
        seconds[trip] = now() - started;
    }
    relayd_lane_close(&lane);
    for (int trip = 0; trip < trips; trip++) printf("%.9f\n", seconds[trip]);
    return 0;
}

/* Group a carrier's subcarriers into rows, solve them on the lane, and check each answer.
 *
 *     cc -O2 -Iinclude examples/lane/controller.c -lm -o controller
 *     ./controller "$(relayd lane --max-rows 273)"
 *
 * Given the command in place of what it prints, the controller runs it again whenever the daemon is
 * restarted or replaced. One that has gRPC would call OpenLane itself, which is quicker.
 *
 *     ./controller -c "relayd lane --max-rows 273"
 */
#include <complex.h>
#include <stdio.h>
#include <stdlib.h>

#include "group_subcarriers.h"
#include "relayd_lane.h"

enum { ANTENNAS = 4, GROUP_SIZE = 24, SLOTS = 1000 };
enum { GIVE_UP_SECONDS = 30, RETRY_MICROSECONDS = 10000 };
/* A row's powers and noises are sums over its subcarriers. */
static const double POWER_WATTS = 10, NOISE_WATTS = 1, TARGET_DB = 10;
/* The solver gets the slot, less the time for the lane and the controller, less a tenth for
 * overrun. No limit shortens the floor that `relayd bench` prints, so that must fit as well. */
static const double SLOT_SECONDS = 500e-6, OTHER_WORK_SECONDS = 150e-6;
static const double SPACING_HERTZ = 30e3, MAX_TIMING_OFFSET_SECONDS = 1e-6;

static float complex random_gain(void) {
    return (float complex)(sqrt(-log(1 - drand48())) * cexp(2 * M_PI * I * drand48()));
}

/* In place of a channel estimator, each group fades as one, and the terminal is early or late. */
static void write_channel(float complex *channel, uint32_t rows) {
    const double offset_seconds = (2 * drand48() - 1) * MAX_TIMING_OFFSET_SECONDS;
    const float complex turn = (float complex)cexp(-2 * M_PI * I * SPACING_HERTZ * offset_seconds);
    float complex group[GROUP_SIZE * ANTENNAS];
    for (uint32_t row = 0; row < rows; row++) {
        for (int m = 0; m < ANTENNAS; m++) group[m] = random_gain();
        for (int i = ANTENNAS; i < GROUP_SIZE * ANTENNAS; i++)
            group[i] = group[i - ANTENNAS] * turn;
        group_subcarriers(group, GROUP_SIZE, ANTENNAS, channel + row * ANTENNAS);
    }
}

/* The terminal with channel `own` hears transpose(own) * A. Nothing is conjugated. */
static double sinr_db(const float complex *a, const float complex *own, const float complex *other) {
    double complex link = 0;
    double noise = NOISE_WATTS;
    for (int j = 0; j < ANTENNAS; j++) {
        double complex heard = 0;
        for (int i = 0; i < ANTENNAS; i++) heard += (double complex)own[i] * a[i * ANTENNAS + j];
        link += heard * other[j];
        noise += NOISE_WATTS * pow(cabs(heard), 2);
    }
    return 10 * log10(POWER_WATTS * pow(cabs(link), 2) / noise);
}

/* The slot keeps its values, so only the channels are written again each time. */
static int open_lane(relayd_lane *lane, const char *socket_path) {
    const int error = relayd_lane_open(lane, socket_path);
    if (error) return error;
    lane->slot->rows = lane->max_rows;
    lane->slot->antennas = ANTENNAS;
    double *values = lane->slot->values;
    values[RELAYD_TX_POWER1_WATTS] = values[RELAYD_TX_POWER2_WATTS] = POWER_WATTS;
    values[RELAYD_NOISE1_WATTS] = values[RELAYD_NOISE2_WATTS] = NOISE_WATTS;
    values[RELAYD_SINR_TARGET1_DB] = values[RELAYD_SINR_TARGET2_DB] = TARGET_DB;
    values[RELAYD_RELAY_NOISE_WATTS] = NOISE_WATTS;
    *lane->time_limit_seconds = 0.9 * (SLOT_SECONDS - OTHER_WORK_SECONDS);
    lane->slot->flags = RELAYD_FLAG_HAS_TIME_LIMIT_SECONDS;
    if (lane->max_antennas >= ANTENNAS) return 0;
    relayd_lane_close(lane);
    return -EMSGSIZE;
}

static int open_by_command(relayd_lane *lane, const char *command) {
    char path[256];
    FILE *output = popen(command, "r");
    if (!output) return -errno;
    const int has_path = fgets(path, sizeof path, output) != NULL;
    if (pclose(output) || !has_path) return -ECONNREFUSED;
    path[strcspn(path, "\n")] = 0;
    return open_lane(lane, path);
}

static int reopen(relayd_lane *lane, const char *command) {
    const time_t give_up = time(NULL) + GIVE_UP_SECONDS;
    int error;
    relayd_lane_close(lane);
    while ((error = open_by_command(lane, command)) && time(NULL) < give_up)
        usleep(RETRY_MICROSECONDS);
    return error;
}

static int run_slot(relayd_lane *lane, long *served, long *wrong) {
    float complex *h1 = lane->channel1, *h2 = lane->channel2;
    const float complex *matrices = lane->matrices;
    int error;
    write_channel(h1, lane->max_rows);
    write_channel(h2, lane->max_rows);
    if ((error = relayd_lane_submit(lane)) || (error = relayd_lane_wait(lane, 10))) return error;
    for (uint32_t row = 0; row < lane->max_rows; row++) {
        if (lane->status[row] != RELAYD_OK) continue;
        const float complex *a = matrices + row * ANTENNAS * ANTENNAS;
        const float complex *first = h1 + row * ANTENNAS, *second = h2 + row * ANTENNAS;
        const double sinr1 = sinr_db(a, first, second), sinr2 = sinr_db(a, second, first);
        *served += 1;
        *wrong += !(fmin(sinr1, sinr2) >= TARGET_DB - 0.001 &&
                    fabs(sinr1 - lane->figures[RELAYD_SINR1_DB][row]) <= 0.001 &&
                    fabs(sinr2 - lane->figures[RELAYD_SINR2_DB][row]) <= 0.001);
    }
    return 0;
}

int main(int argc, char **argv) {
    const char *command = argc == 3 && !strcmp(argv[1], "-c") ? argv[2] : NULL;
    if (argc != 2 && !command) {
        fprintf(stderr, "usage: %s SOCKET_PATH | -c COMMAND\n", argv[0]);
        return 2;
    }
    relayd_lane lane;
    long served = 0, wrong = 0;
    int error = command ? open_by_command(&lane, command) : open_lane(&lane, argv[1]);
    for (int slot = 0; slot < SLOTS && !error; slot++) {
        error = run_slot(&lane, &served, &wrong);
        /* The daemon has gone, and this slot with it. */
        if (error == -EPIPE && command) error = reopen(&lane, command);
    }
    if (error) {
        fprintf(stderr, "controller: %s\n", relayd_lane_strerror(error));
        return 1;
    }
    relayd_lane_close(&lane);
    printf("%d slots, %ld rows served, %ld wrong\n", SLOTS, served, wrong);
    return wrong || !served;
}

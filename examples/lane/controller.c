/* Send slots through the shared-memory lane, and check each answer against the channels.
 *
 *     cc -O2 -Iinclude examples/lane/controller.c -lm -o controller
 *     ./controller "$(relayd lane --max-rows 273)"
 */
#include <complex.h>
#include <stdio.h>
#include <stdlib.h>

#include "relayd_lane.h"

enum { ANTENNAS = 4, SLOTS = 1000 };
static const double POWER_WATTS = 10, NOISE_WATTS = 1, TARGET_DB = 10;

static float complex random_gain(void) {
    return (float complex)(sqrt(-log(1 - drand48())) * cexp(2 * M_PI * I * drand48()));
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

static int fail(int error) {
    fprintf(stderr, "controller: %s\n", relayd_lane_strerror(error));
    return 1;
}

int main(int argc, char **argv) {
    if (argc != 2) {
        fprintf(stderr, "usage: %s SOCKET_PATH\n", argv[0]);
        return 2;
    }
    relayd_lane lane;
    int error = relayd_lane_open(&lane, argv[1]);
    if (error) return fail(error);

    /* The slot keeps its values, so only the channels are written again each time. */
    const uint32_t rows = lane.slot->rows = lane.max_rows;
    lane.slot->antennas = ANTENNAS;
    if (lane.max_antennas < ANTENNAS) return fail(-EMSGSIZE);
    double *values = lane.slot->values;
    values[RELAYD_TX_POWER1_WATTS] = values[RELAYD_TX_POWER2_WATTS] = POWER_WATTS;
    values[RELAYD_NOISE1_WATTS] = values[RELAYD_NOISE2_WATTS] = NOISE_WATTS;
    values[RELAYD_SINR_TARGET1_DB] = values[RELAYD_SINR_TARGET2_DB] = TARGET_DB;
    values[RELAYD_RELAY_NOISE_WATTS] = NOISE_WATTS;

    float complex *h1 = lane.channel1, *h2 = lane.channel2;
    const float complex *matrices = lane.matrices;
    long served = 0, wrong = 0;
    for (int slot = 0; slot < SLOTS; slot++) {
        for (uint32_t i = 0; i < rows * ANTENNAS; i++) h1[i] = random_gain(), h2[i] = random_gain();
        if ((error = relayd_lane_submit(&lane)) || (error = relayd_lane_wait(&lane, 10)))
            return fail(error);
        for (uint32_t row = 0; row < rows; row++) {
            if (lane.status[row] != RELAYD_OK) continue;
            const float complex *a = matrices + row * ANTENNAS * ANTENNAS;
            const float complex *first = h1 + row * ANTENNAS, *second = h2 + row * ANTENNAS;
            const double sinr1 = sinr_db(a, first, second), sinr2 = sinr_db(a, second, first);
            served++;
            wrong += !(fmin(sinr1, sinr2) >= TARGET_DB - 0.001 &&
                       fabs(sinr1 - lane.figures[RELAYD_SINR1_DB][row]) <= 0.001 &&
                       fabs(sinr2 - lane.figures[RELAYD_SINR2_DB][row]) <= 0.001);
        }
    }
    relayd_lane_close(&lane);
    printf("%d slots, %ld rows served, %ld wrong\n", SLOTS, served, wrong);
    return wrong || !served;
}

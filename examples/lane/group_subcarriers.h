/* One channel for a group of subcarriers that shares a matrix, as relayd.group_subcarriers gives.
 *
 * A timing offset turns the phase from one subcarrier to the next. Their plain mean is then too
 * short, and a matrix solved for it sends too much power. docs/on-air.md has the figures.
 */
#ifndef GROUP_SUBCARRIERS_H
#define GROUP_SUBCARRIERS_H

#include <complex.h>
#include <math.h>

static inline double energy(double complex gain) {
    return creal(gain) * creal(gain) + cimag(gain) * cimag(gain);
}

/* Reduce `size` x `antennas` gains to the `antennas` of `row`. Both counts must be 1 or more.
 * A null tone, which is all zeros or not finite, is left out. */
static inline void group_subcarriers(const float complex *gains, int size, int antennas,
                                     float complex *row) {
    const float complex *used[size];
    int count = 0;
    double total = 0;
    for (const float complex *tone = gains; tone < gains + size * antennas; tone += antennas) {
        double own = 0;
        for (int m = 0; m < antennas; m++) own += energy(tone[m]);
        if (own == 0 || !isfinite(own)) continue;
        used[count++] = tone;
        total += own;
    }
    for (int m = 0; m < antennas; m++) row[m] = count ? used[count / 2][m] : 0;

    /* The first pass aligns to the centre subcarrier, and the second to the first one's mean. */
    for (int pass = 0; pass < 2 && count; pass++) {
        double complex sum[antennas];
        for (int m = 0; m < antennas; m++) sum[m] = 0;
        for (int n = 0; n < count; n++) {
            double complex match = 0;
            for (int m = 0; m < antennas; m++) match += conj(used[n][m]) * row[m];
            const double complex turn = match != 0 ? match / sqrt(energy(match)) : 1;
            for (int m = 0; m < antennas; m++) sum[m] += turn * used[n][m];
        }
        double own = 0;
        for (int m = 0; m < antennas; m++) own += energy(sum[m]);
        const double to_rms_norm = sqrt(total / count / own);
        for (int m = 0; m < antennas; m++) row[m] = (float complex)(sum[m] * to_rms_norm);
    }
}

#endif

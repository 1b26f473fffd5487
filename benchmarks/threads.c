/* Send slots in turn on a lane, for benchmarks/threads.py.
 *
 *     threads SOCKET_PATH spin|sleep SLOT_FILE...
 *
 * A file holds pieces of a lane, each after its offset and size. Each input line
 * "COUNT PERIOD_SECONDS" gets one line of latencies in seconds. Without a period, a latency runs
 * from the submit. With one, it runs from the time at which the slot was due, and so includes
 * copying the slot in.
 */
#include <stdio.h>
#include <stdlib.h>

#include "pacing.h"
#include "relayd_lane.h"

enum { MOST_SLOTS = 1000, MOST_TRIPS = 10000, PATIENCE_SECONDS = 10 };

typedef struct {
    char *start, *end;
} pieces;

static int read_pieces(const char *path, pieces *slot) {
    struct stat found;
    FILE *file = fopen(path, "rb");
    if (!file || stat(path, &found) || !(slot->start = malloc(found.st_size))) return 1;
    slot->end = slot->start + found.st_size;
    return !fread(slot->start, found.st_size, 1, file) || fclose(file);
}

static void copy_in(relayd_lane *lane, pieces slot) {
    for (const char *next = slot.start; next < slot.end;) {
        uint64_t place[2];
        memcpy(place, next, sizeof place);
        memcpy((char *)lane->control_ + place[0], next + sizeof place, place[1]);
        next += sizeof place + place[1];
    }
}

/* relayd_lane_wait spins first, which would take part of a core from the solver's threads. */
static void sleep_until_answered(relayd_lane *lane) {
    const double until = now() + PATIENCE_SECONDS;
    while (!relayd_lane_answered_(lane) && now() < until)
        if (relayd_lane_sleep_(lane, 0.1)) return;
}

int main(int argc, char **argv) {
    static pieces slots[MOST_SLOTS];
    static double seconds[MOST_TRIPS];
    const int count = argc - 3;
    relayd_lane lane;
    if (count < 1 || count > MOST_SLOTS || relayd_lane_open(&lane, argv[1])) return 1;
    const int sleeps = !strcmp(argv[2], "sleep");
    for (int slot = 0; slot < count; slot++)
        if (read_pieces(argv[3 + slot], &slots[slot])) return 1;

    int trips;
    for (double period; scanf("%d %lf", &trips, &period) == 2 && trips <= MOST_TRIPS;) {
        const double start = now();
        for (int trip = 0; trip < trips; trip++) {
            const double due = wait_until_due(start, trip, period);
            copy_in(&lane, slots[trip % count]);
            const double started = period > 0 ? due : now();
            int error = relayd_lane_submit(&lane);
            if (!error && sleeps) sleep_until_answered(&lane);
            if (error || (error = relayd_lane_wait(&lane, PATIENCE_SECONDS))) {
                fprintf(stderr, "threads: %s\n", relayd_lane_strerror(error));
                return 1;
            }
            seconds[trip] = now() - started;
        }
        for (int trip = 0; trip < trips; trip++) printf("%.9f ", seconds[trip]);
        puts("");
        fflush(stdout);
    }
    relayd_lane_close(&lane);
    return 0;
}

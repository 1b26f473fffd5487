/* The clock and the pace of the benchmarks' clients in C and C++. */
#include <sched.h>
#include <time.h>

static inline double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

/* Return when a trip is due, with the time at which it was. Without a period, it is due at once.
 * Sleeping would add the wake-up to every latency; yielding leaves the core to other work. */
static inline double wait_until_due(double start, long trip, double period) {
    const double due = period > 0 ? start + (double)trip * period : now();
    while (now() < due) sched_yield();
    return due;
}

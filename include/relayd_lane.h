/* A client for relayd's shared-memory lane, layout version 1. docs/lane.md is the manual.
 *
 * Linux, little-endian; C99 or C++11 with GCC or Clang. Under a strict -std, define _GNU_SOURCE.
 * One thread at a time may use a lane, and only in the process that opened it. Functions return 0,
 * a negated errno, or a positive refusal from the daemon; relayd_lane_strerror explains them.
 */
#ifndef RELAYD_LANE_H
#define RELAYD_LANE_H

#include <errno.h>
#include <math.h>
#include <poll.h>
#include <pthread.h>
#include <sched.h>
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

#if !defined(__cplusplus) && !defined(__USE_GNU)
extern int sched_getcpu(void); /* <sched.h> declares it only under _GNU_SOURCE. */
#endif

#define RELAYD_LANE_VERSION 1

/* These three have the values of the proto. */
enum { RELAYD_CF32 = 1, RELAYD_CF64, RELAYD_CI16, RELAYD_Q15 };
enum { RELAYD_METHOD_DEFAULT, RELAYD_METHOD_CG, RELAYD_METHOD_EXACT, RELAYD_METHOD_MRR_MRT };
enum {
    RELAYD_OK = 1, RELAYD_INFEASIBLE, RELAYD_INVALID, RELAYD_SKIPPED, RELAYD_IMPRECISE,
    RELAYD_NO_GUARANTEE, RELAYD_OVER_POWER_LIMIT, RELAYD_OVER_SLOT_LIMIT, RELAYD_BEST_EFFORT
};

enum {
    RELAYD_FLAG_BEST_EFFORT = 1, RELAYD_FLAG_IGNORE_ECHO = 2, RELAYD_FLAG_ROBUST_SCALE = 4,
    RELAYD_FLAG_RETURN_GAINS = 8, RELAYD_FLAG_HAS_ACTIVE = 16,
    /* These need a daemon of revision 2. An older one refuses them. */
    RELAYD_FLAG_HAS_DOWNLINK1 = 32, RELAYD_FLAG_HAS_DOWNLINK2 = 64,
    RELAYD_FLAG_HAS_RELAY_NOISE_COVARIANCE = 128, RELAYD_FLAG_HAS_MAX_ANTENNA_POWER_WATTS = 256,
    RELAYD_FLAG_SLOT_POLICY_MUTE = 512, RELAYD_FLAG_SLOT_POLICY_SHARE = 1024,
    RELAYD_FLAG_ROBUST_FREE_SIGN = 2048,
    /* And these revision 3. */
    RELAYD_FLAG_SLOT_POLICY_MAXIMIZE = 4096, RELAYD_FLAG_HAS_TIME_LIMIT_SECONDS = 8192
};

/* A slot's values. */
enum {
    RELAYD_TX_POWER1_WATTS, RELAYD_NOISE1_WATTS, RELAYD_SINR_TARGET1_DB, RELAYD_CSI_ERROR1,
    RELAYD_CHANNEL_SCALE1,
    RELAYD_TX_POWER2_WATTS, RELAYD_NOISE2_WATTS, RELAYD_SINR_TARGET2_DB, RELAYD_CSI_ERROR2,
    RELAYD_CHANNEL_SCALE2,
    RELAYD_RELAY_NOISE_WATTS, RELAYD_MAX_POWER_WATTS, RELAYD_VALUE_COUNT
};

/* The bit of per_row, beside those of the values, for a covariance in each row. */
enum { RELAYD_RELAY_NOISE_COVARIANCE = 12 };

/* Private: the buffers that not every lane has. */
enum {
    RELAYD_EXTRA_DOWNLINK1_, RELAYD_EXTRA_DOWNLINK2_, RELAYD_EXTRA_RELAY_NOISE_COVARIANCE_,
    RELAYD_EXTRA_MAX_ANTENNA_POWER_WATTS_, RELAYD_EXTRA_ANTENNA_POWER_WATTS_
};

/* An answer's figures. */
enum {
    RELAYD_POWER_WATTS, RELAYD_GAP_DB, RELAYD_SINR1_DB, RELAYD_SINR2_DB, RELAYD_MATRIX_SCALE,
    RELAYD_FIGURE_COUNT
};

typedef struct {
    uint32_t rows, antennas;
    uint32_t channel_format, matrix_format; /* a matrix_format of 0 follows the channels */
    uint32_t method;
    int32_t iterations; /* -1 for the daemon's default */
    uint32_t flags;
    uint32_t per_row; /* bit v set: value v comes from row_values[v], not values[v] */
    double values[RELAYD_VALUE_COUNT];
    double max_slot_power_watts;
} relayd_slot;

/* The start of the shared memory. */
typedef struct {
    char magic[4];
    uint32_t version, max_rows, max_antennas;
    uint64_t size, row_values, channel1, channel2, active, status, matrices, figures, gains;
    uint32_t revision;
    char reserved1[36];
    uint32_t request, client_asleep;
    relayd_slot slot;
    double previous_latency_seconds, time_limit_seconds;
    char reserved3[92];
    uint32_t client_cpu; /* the CPU that it last ran on plus one, or 0 if it is too old to say */
    uint32_t response, refusal;
    uint64_t is_time_limited;
    char reserved4[112];
    uint32_t asleep;
    uint32_t daemon_cpu; /* like client_cpu, but UINT32_MAX while it may wake on any CPU */
    uint64_t extras[15];
} relayd_lane_control;

/* Private: an open lane's memory, for the fork handler. */
typedef struct {
    void *start;
    size_t size;
} relayd_lane_mapping_;
enum { RELAYD_LANE_MOST_OPEN_ = 256 };

typedef struct {
    uint32_t max_rows, max_antennas;
    /* Yours to write, except between relayd_lane_submit and its answer. */
    relayd_slot *slot;
    void *channel1, *channel2; /* rows x antennas samples */
    uint8_t *active;
    double *row_values[RELAYD_VALUE_COUNT];
    /* Each of these is read only if its RELAYD_FLAG_HAS_ flag is set. */
    void *downlink1, *downlink2;     /* like the channels */
    double *relay_noise_covariance;  /* antennas x antennas pairs, once or for each row */
    double *max_antenna_power_watts; /* one for each antenna */
    double *time_limit_seconds;      /* one */
    /* From the last submit to its answer, for the daemon's metrics. You may put your own here. */
    double previous_latency_seconds;
    /* Yours to read, from an answer of 0 until the next relayd_lane_submit. */
    const uint8_t *status;
    const void *matrices; /* rows x antennas x antennas samples */
    const double *figures[RELAYD_FIGURE_COUNT];
    const double *gains; /* rows x 2 x 2 (real, imaginary) pairs */
    const double *antenna_power_watts; /* for each antenna; with no limit, the first is NaN */
    const uint64_t *is_time_limited;   /* one: 1 if the time limit cut the solver short, or else 0 */
    /* Private. */
    relayd_lane_control *control_;
    void *spare_;
    size_t size_, spare_size_;
    double submitted_;
    int socket_;
    relayd_lane_mapping_ *mapping_;
} relayd_lane;

static inline double relayd_lane_now_(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

static inline relayd_lane_mapping_ *relayd_lane_mappings_(void) {
    static relayd_lane_mapping_ mappings[RELAYD_LANE_MOST_OPEN_];
    return mappings;
}

/* A forked child gets zeros in place of each lane. What it writes cannot spoil its parent's slot,
 * and the missing magic tells it so, with no system call for each slot. */
static inline void relayd_lane_after_fork_(void) {
    const relayd_lane_mapping_ *each = relayd_lane_mappings_();
    const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED;
    int i;
    for (i = 0; i < RELAYD_LANE_MOST_OPEN_; i++, each++)
        if (each->size && mmap(each->start, each->size, PROT_READ | PROT_WRITE, flags, -1, 0) ==
                              MAP_FAILED)
            munmap(each->start, each->size);
}

static inline int relayd_lane_guard_(relayd_lane *lane) {
    static int is_registered;
    relayd_lane_mapping_ *each = relayd_lane_mappings_();
    int i;
    /* Two threads may both register the handler, which does no harm. */
    if (!__atomic_load_n(&is_registered, __ATOMIC_ACQUIRE)) {
        if (pthread_atfork(NULL, NULL, relayd_lane_after_fork_)) return -ENOMEM;
        __atomic_store_n(&is_registered, 1, __ATOMIC_RELEASE);
    }
    for (i = 0; i < RELAYD_LANE_MOST_OPEN_; i++, each++)
        if (__sync_bool_compare_and_swap(&each->start, NULL, (void *)lane->control_)) {
            each->size = lane->size_;
            lane->mapping_ = each;
            return 0;
        }
    return -EMFILE;
}

static inline int relayd_lane_inherited_(const relayd_lane *lane) {
    return !lane->control_->magic[0];
}

/* Connect, and return the descriptor of the lane's memory. */
static inline int relayd_lane_receive_(int connection, const char *path) {
    struct sockaddr_un address;
    struct timeval patience = {10, 0};
    union { char bytes[CMSG_SPACE(sizeof(int))]; size_t alignment; } control;
    char byte;
    struct iovec data = {&byte, 1};
    struct msghdr message;
    struct cmsghdr *rights;
    ssize_t received;
    int memory;

    if (strlen(path) >= sizeof address.sun_path) return -ENAMETOOLONG;
    memset(&address, 0, sizeof address);
    address.sun_family = AF_UNIX;
    memcpy(address.sun_path, path, strlen(path));
    if (setsockopt(connection, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience) ||
        connect(connection, (struct sockaddr *)&address, sizeof address))
        return -errno;

    memset(&message, 0, sizeof message);
    message.msg_iov = &data;
    message.msg_iovlen = 1;
    message.msg_control = control.bytes;
    message.msg_controllen = sizeof control.bytes;
    do received = recvmsg(connection, &message, MSG_CMSG_CLOEXEC);
    while (received < 0 && errno == EINTR);
    if (received < 0) return errno == EAGAIN ? -ETIMEDOUT : -errno;
    rights = CMSG_FIRSTHDR(&message);
    if (!received || !rights || rights->cmsg_type != SCM_RIGHTS) return -EPIPE;
    memcpy(&memory, CMSG_DATA(rights), sizeof memory);
    return memory;
}

/* A buffer that the lane lacks is private memory, so that using it is refused and does not crash. */
static inline int relayd_lane_map_extras_(relayd_lane *lane) {
    static const double none[64] = {NAN};
    const uint64_t *extras = lane->control_->extras;
    char *start = (char *)lane->control_;
    void *inputs[RELAYD_EXTRA_ANTENNA_POWER_WATTS_];
    int i;

    for (i = 0; i < RELAYD_EXTRA_ANTENNA_POWER_WATTS_; i++) {
        if (!extras[i] && !lane->spare_) {
            const size_t size = (size_t)16 * lane->max_rows * lane->max_antennas * lane->max_antennas;
            void *spare = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
            if (spare == MAP_FAILED) return -errno;
            lane->spare_ = spare;
            lane->spare_size_ = size;
        }
        inputs[i] = extras[i] ? start + extras[i] : lane->spare_;
    }
    lane->downlink1 = inputs[RELAYD_EXTRA_DOWNLINK1_];
    lane->downlink2 = inputs[RELAYD_EXTRA_DOWNLINK2_];
    lane->relay_noise_covariance = (double *)inputs[RELAYD_EXTRA_RELAY_NOISE_COVARIANCE_];
    lane->max_antenna_power_watts = (double *)inputs[RELAYD_EXTRA_MAX_ANTENNA_POWER_WATTS_];
    lane->antenna_power_watts = extras[i] ? (const double *)(start + extras[i]) : none;
    return relayd_lane_guard_(lane);
}

static inline int relayd_lane_map_(relayd_lane *lane, int memory) {
    struct stat file;
    relayd_lane_control *control;
    char *start;
    size_t i;

    if (fstat(memory, &file)) return -errno;
    start = (char *)mmap(NULL, (size_t)file.st_size, PROT_READ | PROT_WRITE,
                         MAP_SHARED | MAP_POPULATE, memory, 0);
    if (start == MAP_FAILED) return -errno;
    lane->control_ = control = (relayd_lane_control *)start;
    lane->size_ = (size_t)file.st_size;
    if (memcmp(control->magic, "RLAN", 4) || control->version != RELAYD_LANE_VERSION)
        return -EPROTO;

    lane->max_rows = control->max_rows;
    lane->max_antennas = control->max_antennas;
    lane->slot = &control->slot;
    lane->time_limit_seconds = &control->time_limit_seconds;
    lane->is_time_limited = &control->is_time_limited;
    lane->channel1 = start + control->channel1;
    lane->channel2 = start + control->channel2;
    lane->active = (uint8_t *)(start + control->active);
    lane->status = (const uint8_t *)(start + control->status);
    lane->matrices = start + control->matrices;
    lane->gains = (const double *)(start + control->gains);
    for (i = 0; i < RELAYD_VALUE_COUNT; i++)
        lane->row_values[i] = (double *)(start + control->row_values) + i * lane->max_rows;
    for (i = 0; i < RELAYD_FIGURE_COUNT; i++)
        lane->figures[i] = (const double *)(start + control->figures) + i * lane->max_rows;
    return relayd_lane_map_extras_(lane);
}

static inline void relayd_lane_close(relayd_lane *lane) {
    if (lane->mapping_) {
        /* A forked child's copy of the socket must not keep the lane open. */
        if (!relayd_lane_inherited_(lane)) shutdown(lane->socket_, SHUT_RDWR);
        lane->mapping_->size = 0;
        __atomic_store_n(&lane->mapping_->start, NULL, __ATOMIC_RELEASE);
    }
    if (lane->control_) munmap(lane->control_, lane->size_);
    if (lane->spare_) munmap(lane->spare_, lane->spare_size_);
    if (lane->socket_ >= 0) close(lane->socket_);
    memset(lane, 0, sizeof *lane);
    lane->socket_ = -1;
}

/* Take the lane at the socket_path that OpenLane returned. The slot starts with CF32 samples, no
 * limits and the daemon's defaults. Its sizes, powers, noises and targets are yours to set. */
static inline int relayd_lane_open(relayd_lane *lane, const char *socket_path) {
    int memory, error, i;

    memset(lane, 0, sizeof *lane);
    lane->socket_ = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (lane->socket_ < 0) return -errno;
    memory = relayd_lane_receive_(lane->socket_, socket_path);
    error = memory < 0 ? memory : relayd_lane_map_(lane, memory);
    if (memory >= 0) close(memory);
    if (error) {
        relayd_lane_close(lane);
        return error;
    }
    lane->slot->channel_format = RELAYD_CF32;
    lane->slot->iterations = -1;
    /* A required value that is forgotten is refused, not taken as zero. */
    for (i = 0; i < RELAYD_VALUE_COUNT; i++) lane->slot->values[i] = NAN;
    lane->slot->values[RELAYD_CSI_ERROR1] = lane->slot->values[RELAYD_CSI_ERROR2] = 0;
    lane->slot->values[RELAYD_CHANNEL_SCALE1] = lane->slot->values[RELAYD_CHANNEL_SCALE2] = 1;
    lane->slot->values[RELAYD_MAX_POWER_WATTS] = lane->slot->max_slot_power_watts = INFINITY;
    return 0;
}

static inline int relayd_lane_answered_(const relayd_lane *lane) {
    return __atomic_load_n(&lane->control_->response, __ATOMIC_ACQUIRE) == lane->control_->request;
}

/* Tell the daemon which CPU this thread is on. A needless store would take its cache line. */
static inline uint32_t relayd_lane_publish_cpu_(relayd_lane_control *control) {
    const uint32_t cpu = (uint32_t)(sched_getcpu() + 1);
    if (control->client_cpu != cpu) __atomic_store_n(&control->client_cpu, cpu, __ATOMIC_RELAXED);
    return cpu;
}

/* Whether spinning could keep the daemon from running: a real-time thread's sched_yield never gives
 * way to a thread of lower priority. */
static inline int relayd_lane_would_starve_(relayd_lane_control *control) {
    const long reset_on_fork = 0x40000000, sched_deadline = 6; /* Linux's numbers */
    const uint32_t own = relayd_lane_publish_cpu_(control);
    const uint32_t other = __atomic_load_n(&control->daemon_cpu, __ATOMIC_RELAXED);
    long policy;
    if (!other || (other != own && other != UINT32_MAX)) return 0;
    policy = syscall(SYS_sched_getscheduler, 0) & ~reset_on_fork;
    return policy == SCHED_FIFO || policy == SCHED_RR || policy == sched_deadline;
}

/* Sleep until the daemon rings, or for less than a second. Return whether the daemon has gone. */
static inline int relayd_lane_sleep_(relayd_lane *lane, double seconds) {
    relayd_lane_control *control = lane->control_;
    struct pollfd watch = {lane->socket_, POLLIN, 0};
    long timeout[2] = {0, (long)(1e9 * seconds)}; /* the kernel's timespec */
    char rings[256];
    int gone = 0;
    /* Sequentially consistent: either the daemon sees that we sleep, or we see its answer. */
    __atomic_store_n(&control->client_asleep, 1, __ATOMIC_SEQ_CST);
    if (__atomic_load_n(&control->response, __ATOMIC_SEQ_CST) != control->request &&
        syscall(SYS_ppoll, &watch, 1L, timeout, NULL, 0L) > 0)
        gone = recv(lane->socket_, rings, sizeof rings, MSG_DONTWAIT) <= 0;
    __atomic_store_n(&control->client_asleep, 0, __ATOMIC_RELAXED);
    return gone;
}

/* Hand the slot to the daemon, without waiting. -EBUSY: the last one is not yet answered.
 * -ECHILD, here and from relayd_lane_wait: the lane was opened before a fork, by the parent. */
static inline int relayd_lane_submit(relayd_lane *lane) {
    relayd_lane_control *control = lane->control_;
    if (relayd_lane_inherited_(lane)) return -ECHILD;
    if (!relayd_lane_answered_(lane)) return -EBUSY;
    control->previous_latency_seconds = lane->previous_latency_seconds;
    lane->previous_latency_seconds = 0;
    lane->submitted_ = relayd_lane_now_();
    relayd_lane_publish_cpu_(control);
    /* Sequentially consistent: either we see that the daemon sleeps, or it sees the request. */
    __atomic_store_n(&control->request, control->request + 1, __ATOMIC_SEQ_CST);
    if (__atomic_load_n(&control->asleep, __ATOMIC_SEQ_CST))
        (void)send(lane->socket_, "", 1, MSG_DONTWAIT | MSG_NOSIGNAL);
    return 0;
}

/* Wait for the answer. -EPIPE: the daemon has gone. -ETIMEDOUT: it still has the slot, so wait
 * again before writing another. */
static inline int relayd_lane_wait(relayd_lane *lane, double timeout_seconds) {
    const double yield_after_seconds = 10e-6, spin_seconds = 2e-3;
    const double longest_sleep_seconds = 1e-3; /* An older daemon never rings. */
    const double started = relayd_lane_now_();
    int must_sleep;
    if (relayd_lane_inherited_(lane)) return -ECHILD;
    must_sleep = relayd_lane_would_starve_(lane->control_);
    while (!relayd_lane_answered_(lane)) {
        const double waited = relayd_lane_now_() - started;
        const int late = !(waited <= timeout_seconds);
        if (late || must_sleep || waited > spin_seconds) {
            const double left = late ? 0 : timeout_seconds - waited;
            const int gone =
                relayd_lane_sleep_(lane, left < longest_sleep_seconds ? left : longest_sleep_seconds);
            if ((gone || late) && !relayd_lane_answered_(lane)) return gone ? -EPIPE : -ETIMEDOUT;
        } else if (waited > yield_after_seconds) {
            sched_yield(); /* The daemon may be waiting to run on this core. */
        }
    }
    if (lane->submitted_ > 0) lane->previous_latency_seconds = relayd_lane_now_() - lane->submitted_;
    lane->submitted_ = 0;
    return (int)lane->control_->refusal;
}

static inline const char *relayd_lane_strerror(int error) {
    static const char *const slots[] = {
        "no error",
        "max_slot_power_watts must be positive",
        "best effort needs RELAYD_MAX_POWER_WATTS, or a limit under the slot policy share or maximize",
        "rows must be from 1 to the lane's max_rows",
        "antennas must be from 1 to the lane's max_antennas",
        "channel_format must be CF32, CF64 or CI16, and matrix_format 0, CF32, CF64 or Q15",
        "method is unknown",
        "iterations must be from -1 to 64",
        "flags or per_row has an unknown or contrary bit set, or the daemon is too old to know it",
        "the other open lanes left this one no room for a buffer that the flags ask for",
        "the daemon is out of memory",
        "relay_noise_covariance must be finite, Hermitian and positive definite",
        "with relay_noise_covariance, RELAYD_RELAY_NOISE_WATTS must be NAN, and not in per_row",
        "max_antenna_power_watts must be zero or more",
        "time_limit_seconds must be positive",
        "the slot policy maximize needs a limit on the slot, on every antenna or on every row",
    };
    static const char *const values[RELAYD_VALUE_COUNT] = {
        "RELAYD_TX_POWER1_WATTS must be finite and not negative",
        "RELAYD_NOISE1_WATTS must be positive and finite",
        "RELAYD_SINR_TARGET1_DB must be between -300 and 300",
        "RELAYD_CSI_ERROR1 must be finite and not negative",
        "RELAYD_CHANNEL_SCALE1 must be positive and finite",
        "RELAYD_TX_POWER2_WATTS must be finite and not negative",
        "RELAYD_NOISE2_WATTS must be positive and finite",
        "RELAYD_SINR_TARGET2_DB must be between -300 and 300",
        "RELAYD_CSI_ERROR2 must be finite and not negative",
        "RELAYD_CHANNEL_SCALE2 must be positive and finite",
        "RELAYD_RELAY_NOISE_WATTS must be positive and finite",
        "RELAYD_MAX_POWER_WATTS must be positive",
    };
    const int first_value = 16;
    if (error == -EPIPE) return "the daemon has closed the lane";
    if (error == -ECHILD) return "the lane belongs to the parent; after a fork, open a new one";
    if (error < 0) return strerror(-error);
    if ((size_t)error < sizeof slots / sizeof *slots) return slots[error];
    if (error >= first_value && error < first_value + RELAYD_VALUE_COUNT)
        return values[error - first_value];
    return "the daemon refused the slot";
}

#endif

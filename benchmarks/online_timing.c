/* Times passes over one run, in microseconds of this thread's CPU time. FILTER stands for the bundle's name. */
#define _POSIX_C_SOURCE 199309L
#include <stddef.h>
#include <time.h>

#include "FILTER.h"

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return (double)time.tv_sec * 1e6 + (double)time.tv_nsec * 1e-3;
}

/* The two steps take turns, so that they meet the same load. Without sensors, the memory is reset only once. */
void time_passes(int passes, int count, const double *x, const double *measured, const double *u_ref,
    const double *applied, double *plain, double *online)
{
    static FILTER_workspace work __attribute__((aligned(64)));
    static FILTER_online memory __attribute__((aligned(64)));
    /* Through pointers, so that the compiler cannot move work out of the timed stretch. */
    __typeof__(FILTER_step) *volatile step = FILTER_step;
    __typeof__(FILTER_online_step) *volatile online_step = FILTER_online_step;
    double u[UPPER_NU];
    FILTER_info info;
    FILTER_online_info online_info;

    FILTER_init(&work);
    FILTER_online_reset(&memory);
    for (int pass = 0; pass < passes; pass++) {
        const double start = now();
        for (int n = 0; n < count; n++) {
            step(&work, &x[n * UPPER_NX], &u_ref[n * UPPER_NU], u, &info);
        }
#ifdef UPPER_SENSORS
        /* To an estimator, the run's start after its end is a jump of the sensors. */
        FILTER_online_reset(&memory);
#endif
        const double middle = now();
        for (int n = 0; n < count; n++) {
            online_step(&memory, &measured[n * UPPER_GIVEN], &u_ref[n * UPPER_NU], &applied[n * UPPER_NU], u, &online_info);
        }
        online[pass] = (now() - middle) / count;
        plain[pass] = (middle - start) / count;
    }
}

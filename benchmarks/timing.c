/* Times each step on its own. FILTER stands for the bundle's name. */
#define _POSIX_C_SOURCE 199309L
#include <time.h>

#include "FILTER.h"

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)(time.tv_sec % 100000) * 1e6 + (double)time.tv_nsec * 1e-3;
}

/* One pass over the states. `best` keeps each state's least time so far, in microseconds, clock reading included. */
void time_steps(int count, const double *x, const double *u_ref, double *best)
{
    static FILTER_workspace work __attribute__((aligned(64)));
    /* Through a pointer, so that the compiler cannot move work out of the timed stretch. */
    __typeof__(FILTER_step) *volatile step = FILTER_step;
    double u[UPPER_NU];
    FILTER_info info;

    FILTER_init(&work);
    for (int n = 0; n < count; n++) {
        const double start = now();
        step(&work, &x[n * UPPER_NX], &u_ref[n * UPPER_NU], u, &info);
        const double taken = now() - start;
        best[n] = (taken < best[n]) ? taken : best[n];
    }
}

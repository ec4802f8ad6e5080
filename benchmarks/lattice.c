/* The refuge lattice in plain C: disperse one row into scratch, then apply the rule to it. */
#include <math.h>
#include <stdlib.h>

static void disperse(const double *n, long size, long row, double *restrict out) {
    const double *here = n + row * size;
    const double *up = row ? here - size : here, *down = row < size - 1 ? here + size : here;
    long last = size - 1;
    out[0] = 0.4 * here[0] + 0.15 * (up[0] + down[0] + here[0] + here[1]);
    for (long j = 1; j < last; j++)
        out[j] = 0.4 * here[j] + 0.15 * (up[j] + down[j] + here[j - 1] + here[j + 1]);
    out[last] = 0.4 * here[last] + 0.15 * (up[last] + down[last] + here[last - 1] + here[last]);
}

/* `state` and `spare` each hold the hosts and then the parasitoids. */
void run(long size, long steps, double *state, double *spare, const double *attack, double *totals) {
    long cells = size * size;
    double *hosts = malloc(size * sizeof(double)), *wasps = malloc(size * sizeof(double));
    for (long step = 0; step < steps; step++) {
        double host_total = 0, wasp_total = 0;
        for (long row = 0; row < size; row++) {
            disperse(state, size, row, hosts);
            disperse(state + cells, size, row, wasps);
            double *restrict host = spare + row * size, *restrict wasp = spare + cells + row * size;
            const double *restrict rate = attack + row * size;
            for (long j = 0; j < size; j++) {
                double hazard = -rate[j] * wasps[j];
                host_total += host[j] = 2 * hosts[j] * exp(hazard);
                wasp_total += wasp[j] = -2 * hosts[j] * expm1(hazard);
            }
        }
        totals[2 * step] = host_total;
        totals[2 * step + 1] = wasp_total;
        double *old = state;
        state = spare;
        spare = old;
    }
    free(hosts);
    free(wasps);
}

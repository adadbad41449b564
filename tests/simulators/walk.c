/* A simulator in another language: walk RATE SEED TIME,TIME,... prints a noisy rising count. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int main(int argc, char **argv) {
    if (argc != 4) return 64;
    double rate = atof(argv[1]);
    unsigned long long state = strtoull(argv[2], NULL, 10);
    if (rate > 0.9) {
        fprintf(stderr, "rate %g is too high\n", rate);
        return 3;
    }
    int day = 0, cases = 0;
    puts("time,cases");
    for (char *word = strtok(argv[3], ","); word; word = strtok(NULL, ",")) {
        for (; day + 1 <= atof(word); day++)
            for (int person = 0; person < 100; person++) {
                state = state * 6364136223846793005ULL + 1442695040888963407ULL;
                cases += (state >> 11) * 0x1p-53 < rate;
            }
        printf("%g,%d\n", atof(word), cases);
    }
    return 0;
}

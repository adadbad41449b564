/* Counts the OpenMP threads and MPI ranks that really take part, and shows its GPUs as bits. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#ifdef WITH_MPI
#include <mpi.h>
#endif

int main(int argc, char **argv) {
    int rank = 0, counts[2] = {0, 1}, gpus = 0; /* threads, ranks */
#pragma omp parallel
#pragma omp atomic
    counts[0]++;
#ifdef WITH_MPI
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Allreduce(MPI_IN_PLACE, counts, 2, MPI_INT, MPI_SUM, MPI_COMM_WORLD);
    MPI_Finalize();
#endif
    char *shown = getenv("CUDA_VISIBLE_DEVICES");
    for (char *each = shown ? strtok(shown, ",") : NULL; each; each = strtok(NULL, ","))
        gpus |= 1 << atoi(each);
    usleep(400000); /* so that every worker gets a run */
    if (rank == 0) printf("threads,ranks,gpus\n%d,%d,%d\n", counts[0], counts[1], gpus);
    return 0;
}

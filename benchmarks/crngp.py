"""The CRNGP against hetgpy's crnGP: a fit to 200 runs x 5 times, and a joint draw at 1000 runs."""

from __future__ import annotations

import time

import numpy as np
from hetgpy.crnGP import crnGP
from threadpoolctl import threadpool_limits

from benchmarks.common import best_seconds, print_table
from benchmarks.search.problems import PROBLEMS
from trajecta.emulators.crn import CRNGP, Runs, fit_separable
from trajecta.emulators.gp import Array, Cholesky

SEEDS = 10
TIMES = np.linspace(0, 1, 5)


def long_form(runs: Runs) -> Array:
    """(x, time, seed) for each run and time. hetgpy's own Kronecker form does not run."""
    repeated = runs[np.repeat(np.arange(len(runs)), len(TIMES))]
    return np.column_stack([repeated.x, np.tile(TIMES, len(runs)), repeated.seeds])


def main() -> None:
    rng = np.random.default_rng(0)
    runs, candidates = (Runs(rng.random((n, 3)), 1 + np.arange(n) % SEEDS) for n in (200, 1000))
    jobs = zip(candidates.x, candidates.seeds.tolist(), strict=True)
    actual = np.array([PROBLEMS["chicago"].simulate(*job)[0] for job in jobs])
    jobs = zip(runs.x, runs.seeds.tolist(), strict=True)
    y = np.array([PROBLEMS["chicago"].simulate(*job)[0] for job in jobs])

    def fit() -> CRNGP:
        return CRNGP.condition(fit_separable(runs, TIMES, y), runs, TIMES, y)

    gp, peer = fit(), crnGP()
    our_fit, our_draw = best_seconds(fit), best_seconds(lambda: gp.draw(candidates, TIMES, 1, rng))
    began = time.perf_counter()
    peer.mle(long_form(runs), y.ravel(), covtype="Gaussian")
    fitted = time.perf_counter()
    posterior = peer.predict(long_form(candidates), xprime=long_form(candidates))
    Cholesky.of(posterior["cov"]).lower @ rng.standard_normal(actual.size)
    peer_fit, peer_draw = fitted - began, time.perf_counter() - fitted

    means = gp.predict(candidates, TIMES)[0].ravel(), posterior["mean"].ravel()
    errors = [f"{np.sqrt(np.mean((mean - actual.ravel()) ** 2)):.3f}" for mean in means]
    print_table(
        ["Work", "Trajecta", "hetgpy", "Speed-up"],
        [
            *(
                [work, f"{ours:.3f} s", f"{theirs:.1f} s", f"{theirs / ours:.0f}x"]
                for work, ours, theirs in (
                    ("Fit, 200 runs x 5 times", our_fit, peer_fit),
                    ("Joint draw, 1000 candidates x 5 times", our_draw, peer_draw),
                )
            ),
            ["RMSE at the candidates, log scale", *errors, ""],
        ],
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

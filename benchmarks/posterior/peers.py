"""pyABC's and sbi's posteriors, as their runs grow. Both get the true priors and the true noise."""

from __future__ import annotations

import contextlib
import io
import logging
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from scipy import stats

from benchmarks.posterior.problems import Problem
from trajecta.emulators.gp import Array
from trajecta.pipeline.methods.posterior.groups import UnitPrior

Sample = tuple[int, Array, Array]
"""The runs so far, points in the parameters' own units, and their weights."""


def abc_smc(problem: Problem, number: int, population: int, budget: int) -> Iterator[Sample]:
    """Each generation of ABC-SMC, until it is exact or the budget is spent.

    With noise it is pyABC's exact sampler, which accepts by the tempered likelihood (Schälte and
    Hasenauer, Efficient exact inference for dynamical systems with noisy measurements).
    """
    import pyabc

    for name in ("ABC", "ABC.Sampler", "ABC.History", "ABC.Transition", "ABC.Epsilon"):
        logging.getLogger(name).setLevel(logging.ERROR)
    np.random.seed(number)  # noqa: NPY002  (pyabc draws from the global state)
    observed, rng = problem.truth(number)[1], np.random.default_rng([number, 10])
    names = [f"level {k}" for k in range(len(problem.space))]

    def model(levels: dict[str, float]) -> dict[str, Array]:
        unit = _unit(problem, np.array([[levels[name] for name in names]]))[0]
        return {"y": problem.expected(unit, int(rng.integers(2**30)))}

    if problem.tolerance:
        linked = np.copysign(np.log1p(np.abs(observed)), observed)
        rule = {
            "distance_function": lambda run, _: np.sqrt(
                np.mean((np.log1p(run["y"]) - linked) ** 2)
            ),
            "eps": _floored(problem.tolerance),
        }
    else:

        def log_likelihood(
            x: dict[str, Array], x_0: object, t: int = 0, par: object = None
        ) -> float:
            return max(float(problem.log_likelihood(observed, x["y"][None], rng)[0]), -1e4)

        rule = {
            "distance_function": pyabc.FunctionKernel(log_likelihood, ret_scale="SCALE_LOG"),
            "eps": pyabc.Temperature(),
            "acceptor": pyabc.StochasticAcceptor(pdf_norm_method=pyabc.ScaledPDFNorm()),
        }
    abc = pyabc.ABCSMC(
        model,
        pyabc.Distribution(**{name: pyabc.RV("uniform", 0, 1) for name in names}),
        population_size=population,
        sampler=pyabc.SingleCoreSampler(check_max_eval=True),
        **rule,
    )
    abc.new("sqlite://", {"y": observed})
    history = abc.run(
        minimum_epsilon=problem.tolerance or 1.0,
        max_total_nr_simulations=budget,
        min_acceptance_rate=population / budget,
    )
    spent = history.get_all_populations()["samples"].cumsum().to_numpy()
    for generation in range(history.max_t + 1):
        frame, weights = history.get_distribution(t=generation)
        x = problem.space.from_unit(_unit(problem, frame[names].to_numpy()))
        yield int(spent[generation + 1]), x, weights


def neural_posterior(problem: Problem, runs: int, copies: int) -> Callable[[Array], Array]:
    """sbi's NPE, trained once on runs from the prior for all truths.

    Noise costs no run, so each run is observed ``copies`` times. The runs that decide when to stop
    training are kept apart from their copies, and the data goes in as its logarithm. On a
    tuning problem its default flow and training beat its others and a faster learning rate.
    """
    import torch
    from sbi.inference import NPE

    torch.set_num_threads(1)
    torch.manual_seed(runs)
    rng, inputs = np.random.default_rng(runs), len(problem.space)
    scores = rng.standard_normal((runs, inputs))
    expected = problem.many(_unit(problem, stats.norm.cdf(scores)), rng)
    data = problem.observe(expected.repeat(copies, axis=0), rng)

    def tensor(values: Array) -> torch.Tensor:
        return torch.as_tensor(values, dtype=torch.float32)

    prior = torch.distributions.MultivariateNormal(torch.zeros(inputs), torch.eye(inputs))
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(), _split_in_order():
        warnings.simplefilter("ignore")
        trainer = NPE(prior, show_progress_bars=False, tracker=_NoTracker())
        trainer.append_simulations(tensor(scores.repeat(copies, axis=0)), tensor(np.arcsinh(data)))
        flow = trainer.train()

    def draws(observed: Array) -> Array:
        with torch.no_grad():
            drawn = flow.sample((4000,), condition=tensor(np.arcsinh(observed)[None]))[:, 0].numpy()
        return problem.space.from_unit(_unit(problem, stats.norm.cdf(drawn)))

    return draws


@contextlib.contextmanager
def _split_in_order() -> Iterator[None]:
    """sbi picks its validation set by a permutation, the first that it asks for."""
    import torch

    shuffle = torch.randperm

    def in_order(count: int) -> torch.Tensor:
        torch.randperm = shuffle
        return torch.arange(count)

    torch.randperm = in_order
    try:
        yield
    finally:
        torch.randperm = shuffle


class _NoTracker:
    """Keeps sbi from writing logs into the working folder."""

    def __getattr__(self, name: str) -> Callable[..., None]:
        return lambda *arguments, **options: None


def _floored(tolerance: float) -> object:
    """pyABC's usual schedule, the median distance, which must not go on below the tolerance."""
    import pyabc

    class Floored(pyabc.MedianEpsilon):
        def __call__(self, t: int) -> float:
            return max(super().__call__(t), tolerance)

    return Floored()


def _unit(problem: Problem, levels: Array) -> Array:
    """Both peers work in the priors' quantiles, so that they need not know of integers or logs."""
    pairs = zip(problem.space.parameters.values(), levels.T, strict=True)
    return np.column_stack([UnitPrior(each).quantile(level) for each, level in pairs])

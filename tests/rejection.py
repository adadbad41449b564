"""Rejection ABC: run a design, and accept the closest tenth."""

import numpy as np
import xarray as xr

from trajecta.pipeline import methods


@methods.exhibit("Parameters", "Accepted runs", "The first parameter of each accepted run.")
def accepted_values(results):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3))
    figure.add_subplot().hist(results.runs.x[results.group("accepted")["run"], 0])
    return figure


def accepted_table(results):
    yield results.jobs(results.group("accepted")["run"].to_numpy())


class Rejection(methods.Method):
    class Settings(methods.MethodSettings):
        share: float = 0.1

    GROUPS = ("accepted",)
    TABLES = {"accepted": accepted_table}  # noqa: RUF012

    @classmethod
    def planned_runs(cls, study):
        return 100

    def ask(self, free):
        return methods.design_jobs(self.study, self.context, points=100, replicates=1)

    def conclude(self):
        count = int(np.ceil(self.study.settings.method.share * len(self.view.runs)))
        runs = self.view.matching.closest(count)
        self.context.save("accepted", xr.Dataset({"run": ("draw", runs)}))
        return methods.Findings(lines=[f"Accepted {len(runs)} runs."])

    def sample_points(self, count, rng):  # where forecasts start
        return self.view.runs.x[rng.choice(self.view.store.load("accepted")["run"], count)]

    @classmethod
    def figures(cls):
        return [accepted_values]

    @classmethod
    def verdict(cls, results):
        worst = results.matching.misfit[results.group("accepted")["run"]].max()
        if worst > 1:
            return methods.Verdict("caution", "Some accepted runs do not match the data.")
        return methods.Verdict("good", "Every accepted run matches the data.")

"""The rules of ``grid_sir`` as one would write them in Mesa."""

from __future__ import annotations

from collections import Counter

import mesa

SUSCEPTIBLE, INFECTED, REMOVED = range(3)


class Walker(mesa.Agent):
    def __init__(self, model: Grid) -> None:
        super().__init__(model)
        self.state = SUSCEPTIBLE
        self.recovers_at = 0

    def infect(self) -> None:
        self.state = INFECTED
        self.recovers_at = self.model.now + int(self.random.normalvariate(21, 4))

    def step(self) -> None:
        model, grid = self.model, self.model.grid
        if self.state == INFECTED:
            if self.random.random() < model.death_rate:
                self.state = REMOVED
                self.remove()  # It takes no more turns, but stays on the grid.
            elif model.now >= self.recovers_at:
                self.state = REMOVED
        grid.move_agent(self, self.random.choice(grid.get_neighborhood(self.pos, moore=True)))
        if self.state == INFECTED:
            for other in grid.get_cell_list_contents([self.pos]):
                if other.state == SUSCEPTIBLE and self.random.random() < model.ptrans:
                    other.infect()


class Grid(mesa.Model):
    def __init__(self, ptrans: float, death_rate: float, seed: int) -> None:
        super().__init__(seed=seed)
        self.ptrans, self.death_rate, self.now = ptrans, death_rate, 0
        self.grid = mesa.space.MultiGrid(80, 30, torus=True)
        self.walkers = [Walker(self) for _ in range(20_000)]
        for walker in self.walkers:
            self.grid.place_agent(walker, (self.random.randrange(80), self.random.randrange(30)))
            if self.random.random() < 0.0002:
                walker.infect()


def run(ptrans: float, death_rate: float, seed: int, steps: int) -> list[Counter[int]]:
    """The number in each state after each step."""
    model, counts = Grid(ptrans, death_rate, seed), []
    for model.now in range(steps):
        model.agents.shuffle_do("step")
        counts.append(Counter(walker.state for walker in model.walkers))
    return counts

"""Seeded plants that the defaults were not written for, with optima found by SciPy alone."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize


@dataclass
class GeneratedPlant:
    """Two nonlinear outputs, both limited, and a model with wrong gains and no nonlinearity.

    With `cost_is_measured` the cost is a third measurement, whose model has the wrong centre and
    curvature. Otherwise it is a known function of the set points and the two outputs.
    """

    seed: int
    cost_is_measured: bool
    noise: float = 0.0

    def __post_init__(self):
        random = np.random.default_rng(self.seed)
        self.size = n = int(random.integers(2, 6))
        self.gains = random.normal(size=(2, n)).round(3)
        self.bends = random.normal(scale=0.25, size=(2, n)).round(3)
        self.model_gains = (
            self.gains * random.uniform(0.5, 1.6, (2, n)) + random.normal(0, 0.15, (2, n))
        ).round(3)
        self.centre = random.uniform(-0.9, 0.9, n).round(3)
        self.model_centre = (self.centre + random.normal(0, 0.4, n)).round(3)
        self.weights = np.exp(random.uniform(-1, 1, n)).round(3)
        self.model_weights = (self.weights * np.exp(random.uniform(-0.9, 0.9, n))).round(3)
        self.targets = random.normal(size=2).round(3)
        self.limits = random.uniform(0.1, 1.0, 2).round(3)

    def outputs(self, c):
        return self.gains @ c + self.bends @ (c * np.roll(c, 1)) + 0.2 * np.sin(2 * c[:2])

    def cost(self, c):
        return 1 + self.weights @ (c - self.centre) ** 2 + np.sum((self.outputs(c) - self.targets) ** 2)

    def excess(self, c):
        return float(np.max(self.outputs(c) - self.limits))

    def optimum_near(self, c):
        """The cost at the local optimum that lies downhill of `c`."""
        limits = {"type": "ineq", "fun": lambda c: self.limits - self.outputs(c)}
        return minimize(self.cost, c, bounds=[(-1, 1)] * self.size, constraints=limits, tol=1e-12).fun

    def tables(self):
        c = [f"c{i}" for i in range(self.size)]

        def linear(gains):
            return " + ".join(f"{gain}*{name}" for gain, name in zip(gains, c, strict=True))

        def cost(weights, centre):
            moves = " + ".join(f"{w}*({name} - {x})^2" for w, name, x in zip(weights, c, centre, strict=True))
            return f"1 + {moves} + (y0 - {self.targets[0]})^2 + (y1 - {self.targets[1]})^2"

        model = {f"y{k}": f"{linear(self.model_gains[k])} + a{k}" for k in range(2)}
        plant = {
            f"y{k}": f"{linear(self.gains[k])} + 0.2*sin(2*c{k}) + "
            + " + ".join(f"{self.bends[k, i]}*c{i}*{c[i - 1]}" for i in range(self.size))
            for k in range(2)
        }
        objective = cost(self.weights, self.centre)
        if self.cost_is_measured:
            model["cost"], plant["cost"], objective = (
                cost(self.model_weights, self.model_centre),
                objective,
                "cost",
            )
        return {
            "setpoints": {name: {"start": 0, "min": -1, "max": 1} for name in c},
            "parameters": {f"a{k}": {"value": 0, "estimate": True} for k in range(2)},
            "equations": model,
            "measurements": {name: {"noise": self.noise} for name in model},
            "objective": {"minimize": objective},
            "constraints": {f"limit{k}": f"y{k} <= {self.limits[k]}" for k in range(2)},
            "plant": {"equations": plant},
        }

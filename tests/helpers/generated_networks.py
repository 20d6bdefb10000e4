"""Seeded networks of nonlinear units with linear models, and their optima by SciPy alone."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize


@dataclass
class GeneratedNetwork:
    """A ring of units, each also fed by one other unit at random. Each has a limit on its one output.

    The model's gains are off by up to 60%, and it has none of the plant's curvature. If `flawed`, a fifth of
    its gains also have the wrong sign, and it lacks a sixth of the set points' effects and a third of
    the feeds.
    """

    seed: int
    units: int
    size: int = 3  # set points in a unit
    flawed: bool = False
    noise: float = 0.0
    flat: bool = False  # whether the file names no subsystems

    @classmethod
    def small_and_flawed(cls, seed):
        """Two to eight set points. A quarter of these plants are noisy, and a half name no subsystems."""
        units, size = [(2, 1), (2, 2), (3, 1), (2, 3), (3, 2), (4, 1), (4, 2)][seed % 7]
        return cls(seed, units, size, flawed=True, noise=0.01 * (seed % 4 == 3), flat=seed % 8 >= 4)

    def __post_init__(self):
        random, count = np.random.default_rng(self.seed), self.units
        shape, own = (count, self.size), np.arange(count)

        def signed(least, most, shape):
            return (random.choice([-1, 1], shape) * random.uniform(least, most, shape)).round(3)

        def modelled(truth, missing):
            gains = truth * random.uniform(0.6, 1.6, truth.shape)
            if self.flawed:
                gains *= random.choice([0, -1, 1], truth.shape, p=[missing, 0.2, 0.8 - missing])
            return gains.round(3)

        self.sources = np.column_stack([(own - 1) % count, (own + random.integers(1, count, count)) % count])
        self.gains, self.feeds = signed(0.4, 1.5, shape), signed(0.1, 0.28, (count, 2))
        self.bends, self.waves = signed(0.05, 0.35, shape), signed(0.05, 0.2, count)
        self.mixing = signed(0.03, 0.12, count)
        self.model_gains, self.model_feeds = modelled(self.gains, 1 / 6), modelled(self.feeds, 1 / 3)
        self.centre = random.uniform(-0.9, 0.9, shape).round(3)
        self.weights = np.exp(random.uniform(-1, 1, shape)).round(3)
        self.targets, self.limits = random.normal(size=count).round(3), random.uniform(0.1, 1, count).round(3)

    def outputs(self, c):
        """`c` may have leading axes, and be complex."""
        c = np.reshape(c, (*np.shape(c)[:-1], self.units, self.size))
        alone = (self.gains * c + self.bends * c * np.roll(c, 1, -1)).sum(-1) + self.waves * np.sin(
            2 * c[..., 0]
        )
        y = alone
        for _ in range(80):
            fed = y[..., self.sources]
            y = alone + (self.feeds * fed).sum(-1) + self.mixing * c[..., 0] * fed[..., 0]
        return y

    def cost(self, c):
        effort = (np.asarray(c) - self.centre.ravel()) ** 2 @ self.weights.ravel()
        return effort + (0.5 + (self.outputs(c) - self.targets) ** 2).sum(-1)

    def excess(self, c):
        return float(np.max(self.outputs(c) - self.limits))

    def optimum_near(self, c):
        """The cost at the local optimum that lies downhill of `c`."""

        def jacobian(function):
            return lambda c: function(c + 1e-20j * np.eye(len(c))).imag.T * 1e20

        def room(c):
            return self.limits - self.outputs(c)

        found = minimize(
            self.cost,
            c,
            jac=jacobian(self.cost),
            bounds=[(-1, 1)] * len(c),
            constraints={"type": "ineq", "fun": room, "jac": jacobian(room)},
            tol=1e-8,
            options={"maxiter": 300},
        )
        assert found.success, found.message
        return found.fun

    def tables(self):
        units, plant = {}, {}
        for k in range(self.units):
            c, fed = [f"c{k}_{i}" for i in range(self.size)], [f"y{source}" for source in self.sources[k]]

            def weighted(factors, terms):
                return "".join(f" + {f}*{term}" for f, term in zip(factors, terms, strict=True) if f)

            plant[f"y{k}"] = (
                f"{self.waves[k]}*sin(2*{c[0]}) + {self.mixing[k]}*{c[0]}*{fed[0]}"
                + weighted([*self.gains[k], *self.feeds[k]], c + fed)
                + weighted(self.bends[k], [f"{c[i]}*{c[i - 1]}" for i in range(self.size)])
            )
            efforts = [f"({name} - {x})^2" for name, x in zip(c, self.centre[k], strict=True)]
            units[f"unit{k}"] = {
                "setpoints": {name: {"start": 0, "min": -1, "max": 1} for name in c},
                "parameters": {f"a{k}": {"value": 0, "estimate": True}},
                "equations": {
                    f"y{k}": f"a{k}" + weighted([*self.model_gains[k], *self.model_feeds[k]], c + fed)
                },
                "measurements": {f"y{k}": {"noise": self.noise}},
                "constraints": {f"limit{k}": f"y{k} <= {self.limits[k]}"},
                "objective": {
                    "minimize": f"0.5 + (y{k} - {self.targets[k]})^2" + weighted(self.weights[k], efforts)
                },
            }
        if not self.flat:
            return {"subsystems": units, "plant": {"equations": plant}}
        tables = {
            key: {n: v for unit in units.values() for n, v in unit[key].items()} for key in units["unit0"]
        }
        objective = " + ".join(unit["objective"]["minimize"] for unit in units.values())
        return tables | {"objective": {"minimize": objective}, "plant": {"equations": plant}}

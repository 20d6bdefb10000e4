"""Metered flow networks, and seeded trials of finding the bad meter in them."""

from typing import NamedTuple

import numpy as np

import rto
from rto.estimation.reconciliation import Reconciler
from rto.model.application import compiled
from rto.solve.steady_model import SteadyModel

FEED = 10.0


class Network(NamedTuple):
    shares: dict[str, float]  # each meter's flow, as a share of the feed
    balances: list[str]

    @property
    def flows(self):
        return FEED * np.array(list(self.shares.values()))

    @property
    def noise(self):
        return 0.01 * self.flows.max() * np.ones(len(self.shares))

    def application(self, **tables):
        meters = zip(self.shares, self.noise.tolist(), strict=True)
        return rto.Application(
            setpoints={"feed": {"start": FEED, "min": 5, "max": 15}},
            equations={name: f"{share}*feed" for name, share in self.shares.items()},
            measurements={name: {"noise": noise} for name, noise in meters},
            balances={f"node{number}": text for number, text in enumerate(self.balances)},
            objective={"minimize": f"(feed - {FEED})^2"},
            **tables,
        )

    def metered_twice(self):
        return Network(
            self.shares | {f"{name}_b": share for name, share in self.shares.items()},
            self.balances + [f"{name}_b == {name}" for name in self.shares],
        )


COLUMN = Network(
    {"inlet": 1, "top": 0.4, "bottom": 0.6, "product": 0.4, "residue": 0.6},
    ["inlet == feed", "inlet == top + bottom", "product == top", "residue == bottom"],
)
BYPASS = Network(
    {"inlet": 1, "cold": 0.65, "bypass": 0.35, "hot": 0.65, "valve": 0.35, "outlet": 1},
    ["inlet == cold + bypass", "hot == cold", "valve == bypass", "outlet == hot + valve"],
)


def reconciler(application):
    """A function of the readings and their standard deviations."""
    steady = SteadyModel(compiled(application).model)
    found = Reconciler(steady)
    return lambda readings, std: found.reconcile(
        steady.start, np.array(readings, float), np.array(std, float)
    )


def blamed(reconciled):
    return {n for n, found in reconciled.adjustments.items() if found.status in ("gross-error", "suspect")}


def single_readings(network, bias, trials):
    """The shares of trials that name the biased meter, and that blame a sound one.

    The meters take turns to be `bias` standard deviations out, in either direction.
    """
    reconcile, names = reconciler(network.application()), list(network.shares)
    random, named, false = np.random.default_rng(0), 0, 0
    for trial in range(trials):
        errors, bad = random.normal(size=len(names)), trial % len(names)
        errors[bad] += bias * random.choice([-1, 1])
        found = reconcile(network.flows + network.noise * errors, network.noise)
        biased = {names[bad]} if bias else set()
        named += names[bad] in found.dropped
        false += bool(blamed(found) - biased)
    return named / trials, false / trials

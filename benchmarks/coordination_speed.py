"""How a coordination round grows with the plant, and at what size workers pay.

Each figure is from one decision at the start of a generated network, with its solvers already built.
ISOPE is handed the gradients that probes would measure.
"""

import tempfile
import time
import timeit
import tracemalloc
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import ExitStack, chdir, contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from distributed import Client
from generated_networks import GeneratedNetwork
from processes import start_scheduler, start_worker
from tables import heading, row

import rto
from rto.model.application import compiled
from rto.runtime.catalogue import METHODS
from rto.runtime.workers.pool import RemoteSubproblems, WorkerPool
from rto.solve.deadline import Deadline
from rto.solve.formulation import Correction, SolveRequest
from rto.solve.setpoint_problem import SetpointProblem
from rto.solve.steady_model import SteadyModel
from rto.solve.threads import one_thread
from rto.steady.coordination import coordinator as inner_loop
from rto.steady.coordination.coordinator import Coordinator
from rto.steady.coordination.isope import isope_search
from rto.steady.coordination.price_method import PriceMethod
from rto.steady.coordination.subproblems import InlineSubproblems, PoolFactory

REPEATS = 3
PATIENCE = 600.0


@dataclass
class ReactorTrain:
    """Units in series, each of which is many stirred tanks at one temperature."""

    units: int
    tanks: int

    def tables(self) -> dict[str, object]:
        subsystems, feed = {}, "1"
        for unit in range(self.units):
            heat, states = f"T{unit}", {}
            for tank in range(self.tanks):
                here = f"a{unit}_{tank}"
                reaction = f"(({heat} - 300)/100 + 0.1*{here}^2)/{self.units * self.tanks}"
                states[here], feed = {"start": 0.5, "rate": f"{feed} - {here} - {reaction}"}, here
            subsystems[f"unit{unit}"] = {
                "setpoints": {heat: {"start": 330, "min": 300, "max": 380}},
                "states": states,
                "objective": {"minimize": f"0.002*({heat} - 300)^2 + 10*{feed}^2"},
            }
        return {"subsystems": subsystems}


class Decision:
    def __init__(
        self, network: "GeneratedNetwork | ReactorTrain", method: str, pool: PoolFactory = InlineSubproblems
    ) -> None:
        steady = SteadyModel(compiled(rto.Application(**network.tables())).model)
        scheme, options, start = METHODS[method].build, METHODS[method].options(), steady.start
        self.coordinator, self.problem = (
            Coordinator(steady, scheme, options.gains, pool),
            SetpointProblem(steady),
        )
        correction = Correction(anchor=start.setpoints)
        if scheme.is_adaptive:
            gains = network.outputs(start.setpoints + 1e-20j * np.eye(len(start.setpoints))).imag.T * 1e20
            correction.residual_jacobian = gains - steady.output_jacobian(start)
            self._search = partial(isope_search(self.coordinator, options), self.problem, warm=None)
        else:
            self._search = PriceMethod(self.coordinator, options).model_optimum
        self.request = SolveRequest(start, steady.space.lower, steady.space.upper, correction)
        self.cost = self.coordinated()
        self.rounds = self.coordinator.report.rounds

    def coordinated(self) -> float:
        self.coordinator.resume(None)
        return decided(partial(self._search, self.request)).cost

    def central(self) -> float:
        """Of the uncorrected model: with a dense Jacobian, IPOPT's Hessian takes minutes to build."""
        plain = replace(self.request, correction=Correction(anchor=self.request.correction.anchor))
        return decided(partial(self.problem.solve, plain)).cost


def decided(search: Callable[[Deadline], object]):
    deadline = Deadline(PATIENCE)
    with one_thread():
        return deadline.run(lambda: search(deadline))


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def best_of(*works: Callable[[], object]) -> list[float]:
    """In turns, so that a change in the machine's speed falls on all alike."""
    return np.min([[seconds(work) for work in works] for _ in range(REPEATS)], axis=0).tolist()


def round_memory(decision: Decision) -> int:
    """The most that Python and NumPy allocate from one accepted set of prices to the next."""
    peaks, by_newton = [], inner_loop.by_newton

    def watched(*arguments: object) -> Iterator[object]:
        rounds = by_newton(*arguments)
        while True:
            tracemalloc.start()
            found = next(rounds, None)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
            if found is None:
                return
            yield found

    inner_loop.by_newton = watched
    try:
        decision.coordinated()
    finally:
        inner_loop.by_newton = by_newton
    return max(peaks)


def growth() -> None:
    heading("Method", "Units", "Rounds", "Round, ms", "Round, kB", "Decision, over one central solve")
    for method in (
        "price-shift-output",
        "isope-double-loop",
        "isope-linear-double-loop",
        "isope-augmented-relaxed",
    ):
        small, large = decisions = [Decision(GeneratedNetwork(0, units), method) for units in (20, 200)]
        for each in decisions:
            central = each.central()
            assert each.coordinator.scheme.is_adaptive or abs(each.cost / central - 1) < 1e-5
        times = best_of(small.coordinated, large.coordinated, small.central, large.central)
        figures = np.array(
            [[1e3 * t / d.rounds, round_memory(d) / 1e3] for t, d in zip(times, decisions, strict=False)]
        )
        for index, each in enumerate(decisions):
            per_round = (f"{value:.0f}" for value in figures[index])
            row(
                method,
                len(each.coordinator.network.units),
                each.rounds,
                *per_round,
                f"{times[index] / times[index + 2]:.1f}",
            )
        row("", "ratio", "", *(f"{ratio:.1f}" for ratio in figures[1] / figures[0]), "")


@contextmanager
def pools() -> Iterator[list[WorkerPool]]:
    with tempfile.TemporaryDirectory() as folder, chdir(folder), ExitStack() as cluster:
        address = start_scheduler(cluster)
        for name in ("first", "second"):
            start_worker(cluster, address, name)
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2)
        kinds = [WorkerPool(1, None), WorkerPool(2, None), WorkerPool(None, address)]
        try:
            for pool in kinds:
                pool.open(2)
            yield kinds
        finally:
            for pool in kinds:
                pool.close()


def ceiling() -> float:
    """What two processes gain on this machine when they exchange nothing."""
    work = partial(timeit.timeit, "sum(i*i for i in range(10**6))", number=5)
    with ProcessPoolExecutor(2) as pool:
        alone, both = best_of(work, lambda: wait([pool.submit(work), pool.submit(work)]))
    return 2 * alone / both


def executors() -> None:
    print(f"\nTwo processes that exchange nothing gain {ceiling():.2f}.")
    heading("Units", "States in each", "In line", "1 process", "2 processes", "2 Dask workers")
    with pools() as kinds:
        for units, tanks in ((4, 1), (20, 1), (200, 1), (4, 300), (2, 1000)):
            factories = [InlineSubproblems, *(partial(RemoteSubproblems, pool) for pool in kinds)]
            decisions = [
                Decision(ReactorTrain(units, tanks), "augmented-price-shift", pool) for pool in factories
            ]
            assert len({each.cost for each in decisions}) == 1
            times = best_of(*(each.coordinated for each in decisions))
            row(
                units, tanks, *(f"{1e3 * t / decisions[0].rounds:.1f} ms ({times[0] / t:.2f})" for t in times)
            )


if __name__ == "__main__":
    growth()
    executors()

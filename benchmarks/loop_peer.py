"""A closed loop in do-mpc, on the very expressions that an application compiles to."""

import time
import warnings

import casadi
import numpy as np

WINDOW = 6


def model_of(do_mpc, source, is_plant):
    """Returns it with its cost and its limits' excesses."""
    model = do_mpc.model.Model("continuous")
    x = model.set_variable("_x", "x", (len(source.states), 1))
    u = model.set_variable("_u", "u", (len(source.setpoints), 1))
    conditions = model.set_variable("_tvp", "conditions", (len(source.start_conditions), 1))
    inputs = (u, x, source.start_parameters, conditions)
    model.set_rhs("x", source.residuals(*inputs), process_noise=not is_plant)
    model.set_meas("y", source.outputs(*inputs), meas_noise=not is_plant)
    model.set_meas("u", u, meas_noise=False)
    model.setup()
    inputs = (model.u["u"], model.x["x"], source.start_parameters, model.tvp["conditions"])
    return model, source.economics(*inputs, source.outputs(*inputs))


class Peer:
    """Its settings are its defaults: two Radau points on each interval, and a warm start.

    States are scaled by their size, as its manual advises. `disturbances(t)` is read, and not forecast.
    """

    def __init__(self, source, plant, sample, intervals, disturbances, start, plant_start):
        warnings.simplefilter("ignore")
        import do_mpc

        model, economics = model_of(do_mpc, source, False)
        self.plant = do_mpc.simulator.Simulator(model_of(do_mpc, plant, True)[0])
        self.planner, self.estimator = do_mpc.controller.MPC(model), do_mpc.estimator.MHE(model)
        self.noise = np.array([entry.noise for entry in source.measurements.values()])
        sizes = np.maximum(np.abs(start), 0.1)

        self.plant.set_param(t_step=sample)
        self.planner.set_param(n_horizon=intervals, t_step=sample)
        self.planner.set_objective(mterm=casadi.DM(0), lterm=economics[0])
        self.planner.set_rterm(u=np.zeros(len(source.setpoints)))
        for index, limit in enumerate(source.limits, 1):
            if not limit.is_bound:
                self.planner.set_nl_cons(
                    limit.name, economics[index], ub=0, soft_constraint=True, penalty_term_cons=1e4
                )
        self.planner.bounds["lower", "_u", "u"] = [entry.min for entry in source.setpoints.values()]
        self.planner.bounds["upper", "_u", "u"] = [entry.max for entry in source.setpoints.values()]
        self.estimator.set_param(n_horizon=WINDOW, t_step=sample, meas_from_data=True)
        drift = np.diag((self.noise.min() / (0.01 * sizes)) ** 2)
        self.estimator.set_default_objective(
            drift, np.diag((self.noise.min() / self.noise) ** 2), None, drift * sample**2
        )
        for part in (self.planner, self.estimator):
            part.settings.supress_ipopt_output()
            part.scaling["_x", "x"] = sizes
            part.bounds["lower", "_x", "x"] = source.unknown_bounds[0]

        parts = (self.plant, self.planner, self.estimator)
        now_only, ahead, behind = (part.get_tvp_template() for part in parts)

        def of_plant(now):
            now_only["conditions"] = [*disturbances(now.item()), now.item()]
            return now_only

        def of_planner(now):
            for k in range(intervals + 1):
                ahead["_tvp", k, "conditions"] = [*disturbances(now.item()), now.item() + k * sample]
            return ahead

        def of_estimator(now):
            for k in range(WINDOW):
                then = now.item() + (k + 1 - WINDOW) * sample
                behind["_tvp", k, "conditions"] = [*disturbances(then), then]
            return behind

        for part, conditions in zip(parts, (of_plant, of_planner, of_estimator), strict=True):
            part.set_tvp_fun(lambda now, conditions=conditions: conditions(np.asarray(now, float)))
            part.setup()
        self.plant.x0, self.planner.x0, self.estimator.x0 = plant_start, start, start
        self.planner.u0 = self.estimator.u0 = self.chosen = source.start_setpoints[:, None]
        self.planner.set_initial_guess()
        self.estimator.set_initial_guess()
        self.random, self.seconds, self.unestimated, self.failures = np.random.default_rng(0), [], [], 0

    def step(self):
        """Returns the set points that were held, and the plant's true outputs after them."""
        began, held = time.perf_counter(), self.chosen.ravel()
        shown = self.plant.make_step(self.chosen)
        truth = shown[: len(self.noise), 0].copy()
        shown[: len(self.noise), 0] += self.noise * self.random.normal(size=len(self.noise))
        simulated = time.perf_counter()
        estimate = self.estimator.make_step(shown)
        estimated = time.perf_counter()
        self.chosen = self.planner.make_step(estimate)
        self.seconds.append(time.perf_counter() - began)
        self.unestimated.append(self.seconds[-1] - (estimated - simulated))
        self.failures += not (self.planner.solver_stats["success"] and self.estimator.solver_stats["success"])
        return held, truth

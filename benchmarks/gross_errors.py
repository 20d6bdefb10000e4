"""How often a meter with a bias of five standard deviations is named, and how often a sound one is blamed."""

import tempfile
from pathlib import Path

from flow_networks import BYPASS, COLUMN, Network, single_readings

import rto

BIAS, TRIALS, RUNS = 5, 3000, 30
LEAST_NAMED, MOST_FALSE = 0.95, 0.05
NETWORKS = {"Column": COLUMN, "Bypass": BYPASS, "Bypass, metered twice": BYPASS.metered_twice()}


def through_the_service(network: Network, bias: float) -> tuple[int, int]:
    """The runs whose alarm names the biased meter, and those with an alarm about a sound one."""
    names, named, false = list(network.shares), 0, 0
    for seed in range(RUNS):
        bad = seed % len(names)
        error = (-1) ** (seed // len(names)) * bias * float(network.noise[bad])
        application = network.application(plant={"measurements": {names[bad]: {"bias": error}}})
        with tempfile.TemporaryDirectory() as folder:
            journal = Path(folder, "run.sqlite")
            rto.run(application, method="two-step", seed=seed, until="20min", journal=journal)
            alarms = rto.read_journal(journal)["events"].query("kind == 'meter' and level == 'warning'")
        are_right = [bias > 0 and text.startswith(f"{names[bad]} has a gross") for text in alarms.message]
        named += any(are_right)
        false += not all(are_right)
    return named, false


def main() -> None:
    print("\n| Network | Meters | Balances | Named | A sound one blamed too | False alarms without a bias |")
    print("|---|---|---|---|---|---|")
    rates = {}
    for name, network in NETWORKS.items():
        named, also = single_readings(network, BIAS, TRIALS)
        _, false = single_readings(network, 0, TRIALS)
        rates[name] = named, max(also, false)
        size = f"{len(network.shares)} | {len(network.balances)}"
        print(f"| {name} | {size} | {named:.1%} | {also:.1%} | {false:.1%} |")
    (named, also), (_, false) = through_the_service(BYPASS, BIAS), through_the_service(BYPASS, 0)
    print(f"\nThrough the service, of {RUNS} runs on the bypass: {named} named, {also} blamed a sound one,")
    print(f"and {false} had a false alarm without a bias.")
    for share, wrong in (rates["Column"], (named / RUNS, max(also, false) / RUNS)):
        if share < LEAST_NAMED or wrong > MOST_FALSE:
            raise SystemExit("A target is missed.")


if __name__ == "__main__":
    main()

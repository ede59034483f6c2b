"""Race workloads that are drawn at random: loss, penalty, shape, correlation and sparsity.

    python -m benchmarks.sweep [--seed 0] [--count 40] [--scale 1] [--peers ...] [--timeout 60]

The rules are those of `benchmarks.race`. A new seed gives workloads that nobody has tuned on. One
that no peer finishes in time is listed, and left out of the summary.
"""

import argparse

import numpy as np

from benchmarks.race import cells, headings, race
from benchmarks.timing import print_row
from benchmarks.workloads import drawn

_SEEDS_APART = 1000  # so that two sweeps share no workload
_WORST = 5


def describe(name: str) -> str:
    options = drawn(name)
    shape = f"{options.pop('family')} {options.pop('n')} x {options.pop('p')}"
    return ", ".join([shape, *(f"{k} {v}" for k, v in options.items() if k != "seed")])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--scale", type=int, default=1, help="times the entries of each X")
    parser.add_argument("--peers", default="glmnet,adelie,sklearn")
    parser.add_argument("--timeout", type=float, default=60, help="seconds for one peer")
    options = parser.parse_args()
    peers, leads = options.peers.split(","), {}
    print_row(headings(peers), header=True)
    for seed in range(options.seed * _SEEDS_APART, options.seed * _SEEDS_APART + options.count):
        name = f"{seed}x{options.scale}"
        result = race(name, peers, options.timeout)
        print_row([describe(name), *cells(*result)])
        if result.lead is not None:
            leads[name] = result.lead
    if not leads:
        raise SystemExit("No peer finished any workload.")
    print(f"\nMedian lead over {len(leads)} workloads: {np.median([*leads.values()]):.2f}. Worst:")
    for name in sorted(leads, key=leads.get)[:_WORST]:
        print(f"  {leads[name]:.2f}  {describe(name)}")


if __name__ == "__main__":
    main()

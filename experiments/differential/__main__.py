"""Compare fits with plain JAX at length. It exits 1 if any disagrees."""

import argparse
import multiprocessing
import re
import sys

from experiments.differential import at_random, sweep
from jaxlik._threads import cores

TOGETHER = 8  # functions in one likelihood


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--functions", default="", help="only those whose names match this pattern")
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 42), help="the first and the end")
    options, failed = parser.parse_args(), 0
    names = [name for name in sweep.names() if re.search(options.functions, name)]
    groups = [names[i : i + TOGETHER] for i in range(0, len(names), TOGETHER)]
    with multiprocessing.get_context("spawn").Pool(cores(), maxtasksperchild=12) as workers:
        for module, tasks in ((sweep, groups), (at_random, range(*options.seeds))):
            for found in workers.imap(module.disagreements, tasks):
                failed += len(found)
                for what, why in found.items():
                    print(f"{what}: {why}", flush=True)
    seeds = len(range(*options.seeds))
    print(f"{len(names)} functions and {seeds} random likelihoods: {failed} disagreements")
    return failed


if __name__ == "__main__":
    sys.exit(main() > 0)

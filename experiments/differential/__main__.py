"""Compare fits with plain JAX at length. It exits 1 if any disagrees."""

import argparse
import functools
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

from experiments.differential import at_random, sweep
from experiments.differential.plain import agree
from jaxlik._threads import cores

TOGETHER = 8  # functions in one likelihood


def swept(chosen):
    found = {name: "no call" for name in chosen if sweep.call_of(name) is None}
    chosen = [name for name in chosen if name not in found]
    for moving, batch in ((True, False), (False, True), (True, True)):
        failed = sweep.failures(chosen, moving=moving, batch=batch)
        found |= {f"{name}, {moving=}, {batch=}": why for name, why in failed.items()}
    return found


def made(seed):
    found = {}
    for way in at_random.WAYS:
        try:
            gaps = at_random.gaps(seed, way)
            found |= {} if agree(gaps) else {f"seed {seed}, {way}": gaps}
        except Exception as error:
            found[f"seed {seed}, {way}"] = repr(error)[:200]
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--functions", default="", help="only those whose names have this text")
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 42), help="the first and the end")
    options, failed = parser.parse_args(), 0
    names = [name for name in sweep.names() if options.functions in name]
    groups = [names[i : i + TOGETHER] for i in range(0, len(names), TOGETHER)]
    pool = functools.partial(ProcessPoolExecutor, max_tasks_per_child=12)
    with pool(cores(), multiprocessing.get_context("spawn")) as workers:
        for function, tasks in ((swept, groups), (made, range(*options.seeds))):
            for found in workers.map(function, tasks):
                failed += len(found)
                for what, why in found.items():
                    print(f"{what}: {why}", flush=True)
    seeds = len(range(*options.seeds))
    print(f"{len(names)} functions and {seeds} random likelihoods: {failed} disagreements")
    return failed


if __name__ == "__main__":
    sys.exit(main() > 0)

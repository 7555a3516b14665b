"""How often the cross-check passes a right derivation: each model on fresh simulations, seed after seed."""

import argparse
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import seqvi
from experiments.measure import MODELS, print_table


def outcome(model: str, seed: int) -> str:
    check = seqvi.check(model, seed=seed)
    return check["same_optimum"].figures["outcome"] if check.passed else f"seed {seed}: {check}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()

    def row(model: str) -> list[object]:
        counts = Counter(pool.map(partial(outcome, model), range(arguments.seeds)))
        same, different = counts.pop("same optimum", 0), counts.pop("different local optima", 0)
        return [model, f"{same + different} of {arguments.seeds}", different, "; ".join(counts)]

    with ProcessPoolExecutor(arguments.workers) as pool:
        print_table(["Model", "Passed", "Of those, different local optima", "Failures"], map(row, arguments.only))


if __name__ == "__main__":
    main()

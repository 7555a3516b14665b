"""seqvi beside bcftools, freebayes and samtools, as whole processes: time, ratios and peak memory."""

import argparse
import importlib
import pkgutil
import tempfile
from pathlib import Path

from experiments import benchmarks
from experiments.measure import print_table


def main() -> None:
    parts = [module.name for module in pkgutil.iter_modules(benchmarks.__path__)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--data", type=Path, help="the folder of public data sets; without it, only simulations run")
    arguments = parser.parse_args()
    for part in arguments.only:
        print(f"\n### {part.replace('_', '-')}\n")
        with tempfile.TemporaryDirectory() as scratch:
            rows = importlib.import_module(f"experiments.benchmarks.{part}").run(Path(scratch), arguments.data)
            print_table(["Task", "Cost", "Comparison"], ((row.task, row.cost, row.against) for row in rows))


if __name__ == "__main__":
    main()

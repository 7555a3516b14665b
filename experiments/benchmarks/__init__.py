"""The parts of `experiments.benchmark`. Each has ``run(scratch, data)``, which yields `Row` values."""

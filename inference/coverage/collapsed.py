"""Autoguides and NUTS, on the program with the assignments summed out. The posterior is the same, and comes sooner."""

from dataclasses import replace
from functools import partial

import numpy as np

from seqvi.inference import methods
from seqvi.inference.coverage.assignments import Assignments, terms_at
from seqvi.inference.model import Factors
from seqvi.inference.problem import Problem, Settings, Solution
from seqvi.models.coverage.data import SITES, Bins
from seqvi.models.distributions import Categorical

_DRAWS = 100


def solve(problem: Problem, settings: Settings) -> Solution:
    start = methods.starting_point(problem, settings)
    model = replace(problem.model, program=partial(problem.model.program, collapsed=True), solvers={})  # type: ignore[call-arg]
    solution = methods.solve(replace(problem, model=model), settings, {n: start[n] for n in SITES if n in start})
    assignment = _averaged_assignments(problem.data, solution.factors, np.random.default_rng(settings.seed))
    return replace(solution, factors={**solution.factors, "assignment": assignment})


def _averaged_assignments(data: Bins, q: Factors, rng: np.random.Generator) -> Categorical:
    draws = {name: q[name].sample(rng, _DRAWS) for name in SITES if name in q}
    total = np.zeros((len(data.values), sum(data.counts)))
    for index in range(_DRAWS):
        terms = terms_at({name: values[index] for name, values in draws.items()})
        total += Assignments(data, terms, data.counts[0]).mean
    with np.errstate(divide="ignore"):
        return Categorical(np.log(total / _DRAWS))

"""Autoguides and NUTS, which sum the discrete sites out, run on the collapsed program."""

from dataclasses import replace

from seqvi.inference import methods
from seqvi.inference.fractions.evidence import sampled_log_joint
from seqvi.inference.model import Deferred, Unsupported
from seqvi.inference.problem import Problem, Settings, Solution
from seqvi.models.distributions import Categorical, Delta


def solve(problem: Problem, settings: Settings) -> Solution:
    if problem.data.slots == 1:
        raise Unsupported("a single slot has no fractions to sample; use exact")
    model = replace(problem.model, program=Deferred("seqvi.models.fractions.program", "collapsed"), solvers={})
    solution = methods.solve(replace(problem, model=model), settings, methods.starting_point(problem, settings))
    log_joint = sampled_log_joint(problem.data, problem.priors, solution.factors)
    summed_out = {"genotype": Categorical.from_logits(log_joint), "log_joint": Delta(log_joint)}
    return replace(solution, factors={**summed_out, **solution.factors})

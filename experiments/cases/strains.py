"""Two strains in three samples, on one gene of four bubbles. The strain count and the weights are given."""

import numpy as np
from scipy.optimize import linear_sum_assignment

import seqvi

# Lambda and tau are simulated at 1/30 and 1, and these priors hold them there.
PRIORS = {"lambda": "Gamma(10000, 300000)", "tau": "Gamma(10000, 10000)"}
METHODS = ("closed-form", "svi", "autoguide", "nuts")


def draw(seed: int) -> tuple[object, dict[str, np.ndarray]]:
    data = seqvi.simulate("strains", seed=seed, strains=2, samples=3, genes=1)
    return data, {"gamma": data.truth["gamma"], "depth": data.truth["gamma"], "theta": data.truth["theta"]}


def match(posterior: seqvi.Posterior, truth: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    order = linear_sum_assignment(((posterior["gamma"].mean[:, None] - truth["gamma"]) ** 2).sum(-1))[1]
    return truth | {"gamma": truth["gamma"][order], "depth": truth["depth"][order]}

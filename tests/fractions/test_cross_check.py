"""The closed form against Pyro, the paper's printed errors, and priors without a closed form."""

import numpy as np
import pytest
from scipy import special

import seqvi
from seqvi.inference.fractions import closed_form
from seqvi.inference.fractions.model import FRACTIONS, SOMATIC
from seqvi.models.distributions import Categorical, Dirichlet
from seqvi.models.fractions.priors import concentrations
from tests.support import derivation, with_update


def test_the_somatic_cross_check_passes_on_padded_data():
    data = seqvi.simulate("somatic", loci=3, depth=12)
    rows = data.log_likelihood.copy()
    rows[0, :, :, 2], rows[1, 0, 7:] = np.nan, np.nan
    check = seqvi.check("somatic", seqvi.ReadLikelihoods(rows, samples=data.samples))
    assert check.passed, check
    assert check["same_optimum"].figures["outcome"] == "same optimum"


def prior_genotypes_in_eq_22(data, priors, q):
    return closed_form.update_origin(data, priors, {**q, "genotype": Categorical(data.log_prior)})


def prior_counts_in_eq_23(data, priors, q):
    prior = Dirichlet(np.broadcast_to(concentrations(data, priors), q["fractions"].mean.shape))
    return closed_form.update_origin(data, priors, {**q, "fractions": prior})


def one_sample_in_eq_38(data, priors, q):
    tau = closed_form.responsibilities(data, q)
    tau[:, 1:] = 0
    return {"genotype": Categorical.from_logits(data.log_prior + closed_form.genotype_fit(data, tau))}


def small(model):
    return model.prepare(seqvi.simulate(model, seed=1, loci=2, samples=2, normal=False, depth=12, haplotypes=2))


def test_the_fractions_derivation_passes():
    assert derivation(FRACTIONS, small(FRACTIONS)).passed


@pytest.mark.parametrize(
    ("model", "factor", "wrong"),
    [
        (FRACTIONS, "origin", prior_genotypes_in_eq_22),
        (SOMATIC, "origin", prior_counts_in_eq_23),
        (SOMATIC, "genotype", one_sample_in_eq_38),
    ],
)
def test_a_planted_error_is_named(model, factor, wrong):
    assert derivation(with_update(model, factor, wrong), small(model)).at_fault == (factor,)


def test_the_collapsed_program_has_the_density_of_the_full_one():
    from pyro import poutine
    from pyro.infer import TraceEnum_ELBO, config_enumerate

    from seqvi.models.fractions import program
    from seqvi.models.runtime import isolated, tensor

    data = SOMATIC.prepare(seqvi.simulate("somatic", loci=2, samples=2, depth=5))
    priors, rng = SOMATIC.priors(data, {}), np.random.default_rng(0)
    values = {name: tensor(rng.dirichlet([1, 1, 1], (2, len(own), 1))) for name, own in data.groups.items()}
    with isolated(0):
        full = config_enumerate(poutine.condition(program.program, values))
        summed = -TraceEnum_ELBO(max_plate_nesting=3).loss(full, lambda *_: None, data, priors)
        trace = poutine.trace(poutine.condition(program.collapsed, values)).get_trace(data, priors)
    assert trace.log_prob_sum().item() == pytest.approx(summed, rel=1e-10)


def by_quadrature(counts, location, scale):
    """(ln evidence, means, sds) for certain reads under a logistic normal, on a grid over its normal variables."""
    from torch import tensor
    from torch.distributions import StickBreakingTransform

    scores = np.stack(np.meshgrid(*[np.linspace(-6, 6, 121)] * (len(counts) - 1)), -1).reshape(-1, len(counts) - 1)
    fractions = StickBreakingTransform()(tensor(location + scale * scores)).numpy()
    mass = special.softmax(-(scores**2).sum(1) / 2) * (fractions**counts).prod(1)
    mean = mass @ fractions / mass.sum()
    return np.log(mass.sum()), mean, np.sqrt(mass @ (fractions - mean) ** 2 / mass.sum())


@pytest.mark.parametrize(
    ("model", "counts", "genotype"),
    [("fractions", [(14, 16), (24, 6)], "0/1"), ("somatic", [(14, 16, 0), (14, 10, 6)], "0/1+2")],
)
def test_logistic_normal_priors_agree_with_quadrature(model, counts, genotype):
    slots, shapes = len(counts[0]), {"normal_fractions": (1.0, 0.4), "fractions": (-0.5, 0.6)}
    rows = np.stack([np.where(np.eye(slots), 0.0, -20.0).repeat(own, axis=0) for own in counts])[None]
    priors = {site: f"LogisticNormal{shape}" for site, shape in shapes.items()}
    fit = seqvi.fit(model, seqvi.ReadLikelihoods(rows, samples=["normal", "a"]), priors=priors)
    assert fit.method == "svi"
    prior = seqvi.fit(model, seqvi.ReadLikelihoods(np.zeros((1, slots))))["genotype"]
    log_evidence = np.log(prior.mean[0, prior.dims["haplotypes"] == genotype][0])
    for (site, shape), own in zip(shapes.items(), counts, strict=True):
        term, mean, sd = by_quadrature(np.array(own), *shape)
        log_evidence += term
        assert (abs(fit[site].mean[0, 0] - mean) < 0.15 * sd).all()
        assert fit[site].sd[0, 0] == pytest.approx(sd, rel=0.12)
    assert fit["log_evidence"].mean[0] == pytest.approx(log_evidence, abs=0.1)


def test_a_sparse_factor_is_not_perturbed_into_underflow():
    assert derivation(SOMATIC, seqvi.simulate("somatic", seed=8), seed=8).passed

"""The exact and closed-form posteriors, against independent calculations."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import seqvi
from tests.fractions.polya import Exact


def certain(*counts, error=1e-30):
    """[read, haplotype]: this many reads of each haplotype."""
    return np.log(np.where(np.eye(len(counts)), 1, error)).repeat(counts, axis=0)


def listed(haplotypes, ploidy, somatic):
    """Genotypes by label, written out without the model's own tables."""
    germline = {"/".join(map(str, g)): g for g in combinations_with_replacement(range(haplotypes), ploidy)}
    if not somatic:
        return germline
    return {f"{label}+{h}": (*g, h) for label, g in germline.items() for h in range(haplotypes) if h not in g}


def prior_of(model, haplotypes, ploidy, **options):
    """The genotype's posterior when reads say nothing."""
    site = seqvi.fit(model, seqvi.ReadLikelihoods(np.zeros((1, haplotypes)), ploidy, **options))["genotype"]
    return dict(zip(site.dims["haplotypes"].tolist(), site.mean[0], strict=True))


@pytest.mark.parametrize(
    ("model", "ploidy", "haplotypes", "depth"),
    [
        ("fractions", 2, 3, 25),
        ("fractions", 4, 4, 4),
        ("somatic", 2, 3, 10),
        ("somatic", 1, 2, 20),
        ("somatic", 3, 3, 4),
    ],
)
def test_exact_matches_the_expanded_polynomial(model, ploidy, haplotypes, depth):
    somatic = model == "somatic"
    data = seqvi.simulate(model, loci=2, ploidy=ploidy, haplotypes=haplotypes, depth=depth)
    fit, prior, genotypes = (
        seqvi.fit(model, data),
        prior_of(model, haplotypes, ploidy),
        listed(haplotypes, ploidy, somatic),
    )
    assert fit.method == "exact" and set(prior) == set(genotypes)
    alpha = [[50] * ploidy + [0.05] * somatic, [1.5] * ploidy + [1] if somatic else [1] * ploidy]
    for locus in range(2):
        slots, log_prior = [genotypes[label] for label in prior], np.log(list(prior.values()))
        exact = Exact(np.exp(data.log_likelihood[locus]), slots, log_prior, np.array(alpha))
        assert fit["log_evidence"].mean[locus] == pytest.approx(exact.log_evidence, abs=1e-3)
        assert fit["genotype"].mean[locus] == pytest.approx(exact.genotype, abs=1e-3)
        for sample, site in enumerate((fit["normal_fractions"], fit["fractions"])):
            for slot in (0, -1):
                mean, sd, *ends = exact.marginal(sample, slot)
                assert (site.mean[locus, 0, slot], site.sd[locus, 0, slot]) == pytest.approx((mean, sd), abs=0.005 * sd)
                assert [end[locus, 0, slot] for end in site.interval()] == pytest.approx(ends, abs=0.15 * sd)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, 2**32 - 1), st.sampled_from([0.3, 3.0, 12.0]), st.sampled_from([0.01, 0.3, 2.0, 40.0]))
def test_any_likelihoods_give_the_exact_evidence_above_the_bounds(seed, spread, concentration):
    rows = -np.random.default_rng(seed).exponential(spread, (7, 3))
    data, alpha = seqvi.ReadLikelihoods(rows, mutability=100), [1.0, 2.0, concentration]
    priors, prior = {"fractions": f"Dirichlet({alpha})"}, prior_of("somatic", 3, 2, mutability=100)
    slots = [listed(3, 2, True)[label] for label in prior]
    truth = Exact(np.exp(rows)[None], slots, np.log(list(prior.values())), np.array([alpha])).log_evidence
    assert seqvi.fit("somatic", data, priors=priors).elbo == pytest.approx(truth, abs=2e-3)
    closed = seqvi.fit("somatic", data, priors=priors, method="closed-form")
    assert closed.converged and max(closed.elbo, closed["log_evidence"].mean[0]) <= truth + 1e-9


def test_the_somatic_prior_is_a_mutation_of_either_germline_slot():
    carries = [[0, 0], [1, 0], [1, 1]]
    germline, prior = (
        prior_of(name, 3, 2, carries=carries, is_indel=[False, True]) for name in ("fractions", "somatic")
    )
    assert prior["0/0+2"] / prior["0/0+1"] == pytest.approx(1e-6, rel=1e-3)
    assert prior["0/1+2"] / prior["0/0+1"] == pytest.approx(germline["0/1"] / germline["0/0"] * 1e-2 / 2, rel=1e-3)


def test_the_bayes_factor_is_against_equal_shares():
    data = seqvi.ReadLikelihoods(certain(30, 10))
    for method in ("exact", "closed-form"):
        fit = seqvi.fit("fractions", data, method=method)
        assert fit["log_bayes_factor"].mean[0] == pytest.approx(special.betaln(31, 11) + 40 * np.log(2), abs=1e-5)
        assert fit["fractions"].interval()[0][0, 0, 1] == pytest.approx(stats.beta(11, 31).ppf(0.025), abs=2e-3)


def test_restarts_recover_the_doubt_that_one_run_loses():
    data = seqvi.ReadLikelihoods(certain(20, 2, error=4e-4))
    exact, closed = (seqvi.fit("fractions", data, method=method) for method in ("exact", "closed-form"))
    assert 0.2 < exact["genotype"].mean[0, 1] < 0.8
    assert closed["genotype"].mean.max() > 0.999
    assert 0.02 < closed["weighed_genotype"].mean[0, 1] < 0.98
    assert closed.elbo < closed["log_evidence"].mean[0] < exact.elbo


@pytest.mark.parametrize("method", ["exact", "closed-form"])
def test_deep_reads_and_a_tiny_concentration(method):
    data = seqvi.ReadLikelihoods(certain(50_000, 38), mutability=1e-6)
    fit = seqvi.fit("somatic", data, method=method, priors={"fractions": "Dirichlet(1e-3)"})
    truth = stats.beta(38.001, 50_000.002)
    assert fit["fractions"].mean[0, 0, -1] == pytest.approx(truth.mean(), rel=0.01)
    assert fit["fractions"].sd[0, 0, -1] == pytest.approx(truth.std(), rel=0.01)


def test_a_read_that_may_be_an_error_leaves_mass_near_zero():
    rows, prior = certain(300, 2, error=1e-4), stats.beta(0.05, 100)

    def moment(power):
        def integrand(level):
            x = prior.ppf(level)
            return x**power * (1 - x + 1e-4 * x) ** 300 * (1e-4 * (1 - x) + x) ** 2

        return integrate.quad(integrand, 0, 1, epsabs=0, epsrel=1e-7)[0]

    fit = seqvi.fit("somatic", seqvi.ReadLikelihoods(rows), priors={"fractions": "Dirichlet(50, 50, 0.05)"})
    assert fit["fractions"].mean[0, 0, -1] == pytest.approx(moment(1) / moment(0), rel=1e-3)


@pytest.mark.parametrize("model", ["fractions", "somatic"])
@pytest.mark.parametrize("method", ["exact", "closed-form"])
def test_padding_and_neighbours_change_nothing(model, method):
    alone = seqvi.simulate(model, loci=1, haplotypes=2, depth=12)
    padded = np.full((2, 2, 20, 3), np.nan)
    padded[0, :, 3:15, :2], padded[1] = (
        alone.log_likelihood[0],
        seqvi.simulate(model, loci=1, depth=20).log_likelihood[0],
    )
    fits = [
        seqvi.fit(model, data, method=method) for data in (alone, seqvi.ReadLikelihoods(padded, samples=alone.samples))
    ]
    for site in ("fractions", "normal_fractions", "log_evidence"):
        assert fits[1][site].mean[0] == pytest.approx(fits[0][site].mean[0], abs=1e-4)


def test_a_sample_without_reads_keeps_its_prior_wherever_the_normal_stands():
    rows = np.stack([certain(6, 6), np.full((12, 2), np.nan), certain(12, 0)])[None]
    fit = seqvi.fit("somatic", seqvi.ReadLikelihoods(rows, samples=["a", "b", "normal"]))
    assert fit["fractions"].mean[0, :, -1] == pytest.approx([7 / 16, 1 / 4], abs=1e-3)
    assert fit["normal_fractions"].mean[0, 0, -1] == pytest.approx(0.05 / 112.05, rel=0.01)
    draws = fit["fractions"].draws(4000)[:, 0, 1]
    assert draws.sum(-1) == pytest.approx(1)
    assert draws.std(0) == pytest.approx(stats.dirichlet([1.5, 1.5, 1]).var() ** 0.5, rel=0.08)


def test_large_genotypes_fall_back_on_the_closed_form():
    data = seqvi.simulate("fractions", loci=1, ploidy=6, haplotypes=5)
    assert seqvi.fit("fractions", data).method == "closed-form"
    with pytest.raises(seqvi.InputError, match="at most 4 slots"):
        seqvi.fit("fractions", data, method="exact")


@pytest.mark.parametrize(
    ("shape", "options", "priors", "phrase"),
    [
        ((1, 2, 3, 2), {"ploidy": [2, 4]}, {}, "one ploidy"),
        ((1, 1, 3, 2), {"samples": ["normal"]}, {}, "only sample is the normal"),
        ((1, 2, 3, 2), {"samples": ["normal", "normal"]}, {}, "pool their reads"),
        ((3, 1), {}, {}, "two haplotypes"),
        ((3, 60), {}, {}, "keep at most 37"),
        ((3, 2), {}, {"fractions": "Dirichlet(1, 1)"}, "3 slots"),
        ((3, 2), {}, {"normal_fractions": "Dirichlet(1)"}, "no sample is the normal"),
    ],
)
def test_unusable_data_is_refused(shape, options, priors, phrase):
    with pytest.raises(seqvi.InputError, match=phrase):
        seqvi.fit("somatic", seqvi.ReadLikelihoods(np.zeros(shape), **options), priors=priors)

"""What the search finds, without starting values."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import seqvi
from seqvi.inference.coverage import search

ONE = {"common": 1, "specific": 1}


def segments_at(levels, bins=200, seed=0, **options):
    segment = np.repeat(np.arange(len(levels)), bins)
    return seqvi.Bins(np.random.default_rng(seed).normal(np.array(levels)[segment], 0.2), segment, **options)


def test_the_numbers_of_components_are_chosen():
    rng = np.random.default_rng(0)
    own = [(-6, 11), (-4, 14), (-8, 17), (-10, 9)]
    values = np.concatenate([rng.normal(rng.choice([0, 4, *levels], 150), 0.5) for levels in own])
    fit = seqvi.fit("coverage", seqvi.Bins(values, np.repeat(range(4), 150)))
    assert fit["common_mean"].mean == pytest.approx([0, 4], abs=0.15)
    assert fit["specific_mean"].mean == pytest.approx(np.array(own), abs=0.3)


def test_a_biased_normal_segment_is_not_taken_for_a_change():
    levels = [0.1, -0.09, 0.0, 0.03, -0.02, 0.58, -1.0]
    rho = seqvi.fit("coverage", segments_at(levels, 1000, **ONE))["rho"].mean
    assert rho[:5].max() < 0.01 and rho[5:].min() > 0.99
    unguarded = seqvi.fit("coverage", segments_at(levels, 1000, min_shift=0, **ONE))["rho"].mean
    assert unguarded[:2].min() > 0.5


def test_the_commonest_level_is_normal_even_without_a_majority():
    fit = seqvi.fit("coverage", segments_at([0.04, -0.04, 0.06, -0.05] + [0.6] * 3 + [-1] * 3, 500, **ONE))
    assert (fit["rho"].mean > 0.5).tolist() == [False] * 4 + [True] * 6


def test_outliers_do_not_capture_the_fit():
    clean = segments_at([0, 0, 0, 0.08, 0.6, -1])
    values = clean.values.copy()
    values[[3, 50, 700, 900, 1100]] = [-20.1, -19.7, -20.3, -19.9, -20.0]
    fit = seqvi.fit("coverage", seqvi.Bins(values, clean.segment, common=1, specific=2))
    assert fit["common_precision"].mean ** -0.5 == pytest.approx(0.2, abs=0.02)
    assert fit["rho"].mean == pytest.approx([0, 0, 0, 0, 1, 1], abs=0.03)


def test_small_counts_do_not_become_spikes():
    counts = np.random.default_rng(0).poisson(np.repeat([6, 6, 6, 6, 16], 600))
    fit = seqvi.fit("coverage", seqvi.Bins(counts, np.repeat(range(5), 600), common=2, specific=1))
    assert (fit["common_precision"].mean ** -0.5).min() > 1
    assert fit["rho"].mean == pytest.approx([0, 0, 0, 0, 1], abs=0.1)


@pytest.mark.parametrize(("factor", "offset", "method"), [(1e6, -3e7, "closed-form"), (1e-5, 0, "em")])
def test_rescaling_changes_only_the_units(factor, offset, method):
    data = seqvi.simulate("coverage", seed=3, common=2, specific=1)
    scaled = seqvi.Bins(factor * data.values + offset, data.segment, common=2, specific=1)
    plain, other = (seqvi.fit("coverage", one, method=method) for one in (data, scaled))
    assert other["rho"].mean == pytest.approx(plain["rho"].mean, abs=1e-5)
    assert (other["common_mean"].mean - offset) / factor == pytest.approx(plain["common_mean"].mean, abs=1e-4)
    assert other.elbo + len(data.values) * np.log(factor) == pytest.approx(plain.elbo, abs=1e-3)


def test_em_reports_a_maximum_of_the_log_likelihood():
    data = seqvi.simulate("coverage", **ONE)
    fit = seqvi.fit("coverage", data, method="em")
    best = {name: site.mean for name, site in fit.sites.items()}

    def log_likelihood(at):
        rho, mean, precision = (
            at[name].ravel()[data.segment] for name in ("rho", "specific_mean", "specific_precision")
        )
        common = stats.norm.pdf(data.values, at["common_mean"], at["common_precision"] ** -0.5)
        return np.log((1 - rho) * common + rho * stats.norm.pdf(data.values, mean, precision**-0.5)).sum()

    assert fit.converged and fit.elbo == pytest.approx(log_likelihood(best))
    assert (np.diff(fit.trace) > -1e-9).all()
    for name in best:
        for factor in (0.99,) if name in ("rho", "specific_precision") else (0.99, 1.01):  # these two have ceilings
            assert log_likelihood(best | {name: factor * best[name]}) < fit.elbo


def test_starting_values_choose_the_optimum():
    levels = [0, 0, 0, 2, 2]
    fit = seqvi.fit("coverage", segments_at(levels, specific=1, start={"common": [2.1], 0: [(0.1, 0.3)]}))
    assert fit["rho"].mean == pytest.approx([1, 1, 1, 0, 0], abs=0.02)


def test_a_search_on_some_segments_serves_them_all(monkeypatch):
    data = segments_at([0, 0, 0.6, 0, -1] * 8, 40, **ONE)
    whole = seqvi.fit("coverage", data)
    monkeypatch.setattr(search, "_SEARCHED_GROUPS", 100)
    part = seqvi.fit("coverage", data)
    assert (part["rho"].mean > 0.5).tolist() == [False, False, True, False, True] * 8
    assert part.elbo == pytest.approx(whole.elbo, abs=2)


def test_fits_do_not_affect_each_other():
    data = seqvi.simulate("coverage", **ONE)
    first = seqvi.fit("coverage", data)
    seqvi.fit("coverage", segments_at([5, 5, 7], **ONE), seed=4)
    assert seqvi.fit("coverage", data).elbo == first.elbo


_VALUE = st.one_of(st.sampled_from([0.0, 1.0, -20.0]), st.floats(-1e30, 1e30), st.floats(-3, 3))


@settings(derandomize=True, deadline=None, max_examples=12, database=None)
@given(st.lists(st.tuples(_VALUE, st.integers(0, 3)), min_size=1, max_size=12), st.integers(1, 2), st.booleans())
def test_any_values_give_a_finite_fit(rows, count, em):
    data = seqvi.Bins(*zip(*rows, strict=True), common=count, specific=count)
    fit = seqvi.fit("coverage", data, method="em" if em else "closed-form")
    assert np.isfinite(fit.elbo)
    assert all(np.isfinite([site.mean, *site.interval()]).all() for site in fit.sites.values())


@pytest.mark.parametrize(
    ("values", "segments", "options", "phrase"),
    [
        ([1, np.nan], "ab", {}, "value 1 is nan"),
        (["x", 1], "ab", {}, "must be numbers"),
        ([], "", {}, "flat list"),
        ([1, 2], "abc", {}, "2 values but 3"),
        ([1, 2], ["a", None], {}, "label is missing"),
        ([1, 2], ["a", "common"], {}, "rename"),
        ([1, 2], [0, 2], {"labels": ["a", "b"]}, "index"),
        ([1, 2], "ab", {"common": 9}, "from 1 to 8"),
        ([1, 2], "ab", {"min_shift": -1}, "min_shift"),
        ([1, 2], "ab", {"start": {"z": [1]}}, "'z'"),
        ([1, 2], "ab", {"start": {"a": [(1, 0)]}}, "above 0"),
        ([1, 2], "ab", {"start": {"common": [1, 2]}, "common": 3}, "lists 2"),
    ],
)
def test_bins_refuses_what_it_cannot_use(values, segments, options, phrase):
    with pytest.raises(seqvi.InputError, match=phrase):
        seqvi.Bins(values, list(segments), **options)


def test_pyro_methods_refuse_too_many_bins():
    with pytest.raises(seqvi.InputError, match="at most 200,000"):
        seqvi.fit("coverage", segments_at([0, 1], 100_001), method="nuts")


def test_the_api_refuses_other_data_and_priors_of_the_wrong_length():
    with pytest.raises(seqvi.InputError, match="Bins"):
        seqvi.fit("coverage", [1.0, 2.0])
    with pytest.raises(seqvi.InputError, match="lists 3"):
        seqvi.fit("coverage", segments_at([0, 1], common=2), priors={"common_weight": "Dirichlet(1, 2, 3)"})

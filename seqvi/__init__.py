"""Bayesian models for sequencing data, with closed-form updates cross-checked by Pyro.

The names below are the public API. Everything in a submodule is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from seqvi.api import check as check
    from seqvi.api import compare as compare
    from seqvi.api import fit as fit
    from seqvi.api import load as load
    from seqvi.api import read as read
    from seqvi.api import simulate as simulate

# Imported on first use, so that the command line starts at once.
_PUBLIC = {
    "seqvi.api": ("fit", "compare", "check", "read", "simulate", "load"),
    "seqvi.inference.model": ("Model", "Update", "Layout"),
    "seqvi.inference.posterior": ("Posterior",),
    "seqvi.io.errors": ("InputError",),
    "seqvi.models.distributions": ("Beta", "Categorical", "Dirichlet", "Gamma", "Normal"),
    "seqvi.models.priors": ("Site",),
    "seqvi.models.pyro_priors": ("to_pyro",),
    "seqvi.models.rare_variant.data": ("Counts",),
    "seqvi.models.reads": ("ReadLikelihoods",),
    "seqvi.models.population.data": ("GenotypeLikelihoods",),
    "seqvi.models.coverage.data": ("Bins",),
}
_MODULES = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'seqvi' has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

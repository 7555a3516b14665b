"""What the two commands share between the read pipeline and their models."""

from collections.abc import Callable
from itertools import chain

from seqvi.inference.calling.batches import Batch
from seqvi.inference.calling.tiles import Called
from seqvi.io.vcf import Field
from seqvi.models.fractions.data import Mixture

MIN_FRACTIONS = {False: 0.05, True: 0.01}  # of a candidate variant, by whether the model is the somatic one
FORMATS = {
    "AF": Field("A", "Float", "Posterior mean fraction of the sample that carries each ALT"),
    "AF_LOWER": Field("A", "Float", "Lower end of the 95% interval of AF"),
    "AF_UPPER": Field("A", "Float", "Upper end of the 95% interval of AF"),
}
# Reads times slots times genotypes in one fit. Pyro holds each of them for each particle.
_TERMS = {"exact": 20_000_000, "closed-form": 20_000_000, "svi": 200_000, "autoguide": 100_000, "nuts": 100_000}


def call_in_parts(
    caller: Callable[[Batch, Mixture], Called], prepare: Callable[..., Mixture], method: str, batch: Batch
) -> Called:
    """Call a batch in parts that `method` can hold. Each part's `extra` is a list."""
    whole = prepare(batch.data)
    step = max(_TERMS[method] // (batch.data.read_present[0].size * whole.genotypes.size), 1)
    parts = []
    for loci in (slice(start, start + step) for start in range(0, len(batch.loci), step)):
        data = whole if step >= len(batch.loci) else whole.at(loci)
        parts.append(caller(Batch(batch.loci[loci], data.reads), data))
    return Called(
        *(list(chain(*(getattr(part, name) for part in parts))) for name in ("records", "posteriors", "extra"))
    )

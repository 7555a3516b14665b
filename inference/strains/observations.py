"""From genes and their k-mer coverage to the model's counts and lattice."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from seqvi.io.arrays import Array
from seqvi.io.errors import InputError, log
from seqvi.io.graphs.ends import pieces_of
from seqvi.io.graphs.folder import Assembly
from seqvi.io.graphs.graph import Gene, oriented
from seqvi.io.graphs.lattice import chain
from seqvi.io.graphs.traversal import TooTangled
from seqvi.io.graphs.unrolling import MAX_TURNS, unroll
from seqvi.models.strains.data import READ_LENGTH, Flows

MAX_COUNTS = 2_000_000  # unitigs times samples
_CHECKED_UNITIGS = 80


def flows_of(assembly: Assembly, read_length: int = READ_LENGTH) -> tuple[Flows, Assembly]:
    """The data, and the assembly with a record of all that was left out.

    For overlap k and read length R, L = length - 2k + R reads touch a unitig, and x = coverage L / (R - k + 1).
    """
    overlap = _overlap(assembly.genes, read_length)
    if sum(gene.coverage.size for gene in assembly.genes) > MAX_COUNTS:
        raise InputError(f"unitigs times samples is past the limit of {MAX_COUNTS:,}; give fewer genes or samples")
    genes, unrolled, skipped, bounded = [], [], dict(assembly.skipped), {}
    for gene in assembly.genes:
        try:
            unrolled.append([unroll(piece) for piece in pieces_of(gene)])
        except TooTangled:
            skipped[gene.name] = "its cycles or inverted repeats are too tangled"
            continue
        genes.append(gene)
        if (turns := min(piece.turns for piece in unrolled[-1])) < MAX_TURNS:
            bounded[gene.name] = turns
    if not genes:
        name = assembly.genes[0].name
        raise InputError(
            f"no gene can be used: in {name}, {skipped[name]}; simplify the graph or assemble with a larger k"
        )
    lattice = chain(unrolled, [len(gene.graph.names) for gene in genes])
    coverage = np.concatenate([gene.coverage for gene in genes])
    kmers = np.maximum([len(bases) - overlap for gene in genes for bases in gene.graph.sequences], 1)
    lengths = kmers + read_length - overlap
    counts = np.nan_to_num(coverage) * lengths[:, None] / (read_length - overlap + 1)
    walkable = lattice.tally(np.ones(len(lattice.node))) > 0
    share = np.where(np.isnan(coverage), 0.0, (walkable / _copies(genes, walkable))[:, None])
    if not (counts * share).any():
        raise InputError("the coverage is zero or missing on every unitig that a path can take; check the table")
    data = Flows(
        genes, assembly.samples, lattice, counts, lengths / read_length, kmers / read_length, counts + 1, share
    )
    unused = {"unitigs on no source-to-sink walk": ~walkable, "missing coverage values": np.isnan(coverage)}
    filtered = {**assembly.filtered, **{reason: int(where.sum()) for reason, where in unused.items() if where.any()}}
    return data, replace(assembly, skipped=skipped, filtered=filtered, turns=bounded)


def subset(data: Flows, rng: np.random.Generator) -> Flows:
    """Whole genes, few enough to cross-check quickly. Genes of one unitig come last, since they hold no choice."""
    sizes = np.bincount(data.gene_of)
    if sizes.sum() <= _CHECKED_UNITIGS or len(sizes) == 1:
        return data
    order = sorted(rng.permutation(len(sizes)), key=lambda gene: (sizes[gene] == 1, max(sizes[gene], _CHECKED_UNITIGS)))
    chosen = np.sort(order[: max(int((sizes[order].cumsum() <= _CHECKED_UNITIGS).sum()), 1)])
    genes, rows = [data.genes[gene] for gene in chosen], np.isin(data.gene_of, chosen)
    lattice = chain([[unroll(piece) for piece in pieces_of(gene)] for gene in genes], sizes[chosen].tolist())
    arrays = {name: getattr(data, name)[rows] for name in ("counts", "lengths", "kmers", "variance", "share")}
    found = {site: factor for site, factor in data.found.items() if site == "gamma"}
    return replace(data, genes=genes, lattice=lattice, found=found, truth={}, **arrays)


def _overlap(genes: Sequence[Gene], read_length: int) -> int:
    """The commonest overlap, which a gene of one unitig takes from the others."""
    overlaps = Counter(overlap for gene in genes for overlap in gene.graph.links.values())
    if not overlaps:
        log.warning("no link gives the graph's overlap, so depths are k-mer coverage, which is below read depth")
    overlap = overlaps.most_common(1)[0][0] if overlaps else 0
    if overlap >= read_length:
        raise InputError(f"the graph's overlap of {overlap} needs reads longer than {read_length}; set --read-length")
    return overlap


def _copies(genes: Sequence[Gene], walkable: Array) -> Array:
    """[unitig] The number of genes that hold the same sequence with the same coverage, as neighbouring genes do."""
    keys = [
        (min(bases, oriented([bases], 1)), row.tobytes())
        for gene in genes
        for bases, row in zip(gene.graph.sequences, gene.coverage, strict=True)
    ]
    owners = [gene.name for gene in genes for _ in gene.graph.names]
    holders = Counter(
        key for key, _ in {(k, owner) for k, owner, used in zip(keys, owners, walkable, strict=True) if used}
    )
    return np.array([max(holders[key], 1) for key in keys])

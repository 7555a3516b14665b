"""Coverage: each segment mixes Gaussians common to all segments with Gaussians of its own."""

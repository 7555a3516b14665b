"""The variational families: factors, hand-written guides and autoguides."""

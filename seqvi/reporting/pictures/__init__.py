"""Each model's own figures. A module here imports Matplotlib only when a figure is drawn."""

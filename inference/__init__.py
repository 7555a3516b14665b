"""How each model is solved: closed-form updates, SVI, references, the cross-check and calling."""

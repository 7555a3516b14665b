"""What each model assumes: its observations, its priors and its Pyro program."""

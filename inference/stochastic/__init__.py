"""The methods that Pyro runs. Importing any module here imports torch."""

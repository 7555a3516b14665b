"""One module per subcommand: its options, and the steps from its inputs to its outputs."""

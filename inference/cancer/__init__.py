"""The cancer caller: germline, copy-number and somatic models weighed against each other."""

"""bifkit beside its peers, on the same jobs. Run `python -m benchmarks --help`."""

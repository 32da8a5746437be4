"""Parameter sweeps, which run a scenario once for each set of values from its [sweep] table."""

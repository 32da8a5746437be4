"""Many runs, over threads, processes or a cluster."""

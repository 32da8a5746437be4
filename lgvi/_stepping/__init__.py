"""The loop over steps, compiled. It does not know what a run is for."""

"""One step of the variational integrator. It knows no particular group, model or rule."""

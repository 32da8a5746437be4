"""The front end: it checks that a jaxpr is supported, and lowers it to the graph."""

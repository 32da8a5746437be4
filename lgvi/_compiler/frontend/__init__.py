"""Reads a jaxpr into the graph, having first judged whether it fits."""

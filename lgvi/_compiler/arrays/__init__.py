"""Arrays in the graph: a long axis stays one node, and a short one is unrolled into scalars."""

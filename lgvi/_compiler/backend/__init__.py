"""Makes machine code of the graph, and keeps it."""

"""The back end: it schedules the graph, emits LLVM IR, and caches the machine code."""

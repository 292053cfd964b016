"""Traces a torch function of one subject to a flat graph, differentiates it, and lowers it to machine code."""

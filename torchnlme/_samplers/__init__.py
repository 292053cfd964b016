"""Each subject's conditional distribution: its mode, draws from it, and integrals over it."""

"""What takes many fits: the bootstrap, profiles, resampling and the covariate search."""

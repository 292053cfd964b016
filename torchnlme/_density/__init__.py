"""A model and its data as log densities for each subject, batched over subjects and draws."""

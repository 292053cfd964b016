"""Dose records, and the compartments and differential equations that they feed."""

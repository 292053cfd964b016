"""Estimators of the population parameters."""

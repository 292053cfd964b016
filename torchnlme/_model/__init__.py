"""What users declare: models, their parameters, error models and outcomes."""

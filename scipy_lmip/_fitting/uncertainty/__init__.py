"""Covariances and confidence intervals."""

"""Choosing among fits: cross-validation, resampling and tuning."""

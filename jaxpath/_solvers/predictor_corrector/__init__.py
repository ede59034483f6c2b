"""Predictor-corrector paths with exact knots."""

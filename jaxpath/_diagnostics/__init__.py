"""Checks of derivatives, and of how curved a path is."""

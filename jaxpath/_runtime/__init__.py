"""Loops that run in Python or under `lax`; compiling, threads, progress and memory limits."""

"""The commonest losses and their derivatives in NumPy, so that a host fit compiles nothing.

Autodiff defines every loss, and the tests hold these against it.
"""

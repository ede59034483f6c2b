"""What `jaxpath.sklearn` offers. Elsewhere, only the use of a scorer imports scikit-learn."""

"""What `jaxpath.sklearn` offers. Nothing else imports scikit-learn."""

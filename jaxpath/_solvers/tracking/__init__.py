"""Newton tracking of curved paths."""

"""The file format. It knows losses and penalties; results add their own kinds."""

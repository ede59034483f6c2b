"""Arrays, frames, labels and keywords, as users give them."""

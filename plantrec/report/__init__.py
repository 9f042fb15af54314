"""Private: results as people read them."""

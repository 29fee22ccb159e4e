"""Patient tables in, as people really save them."""

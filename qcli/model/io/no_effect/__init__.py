"""Finding the keys of a model file that cannot change any result, and warning about them."""

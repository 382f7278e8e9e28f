"""Product-form (Jackson and BCMP) networks: when the form holds, and its distributions."""

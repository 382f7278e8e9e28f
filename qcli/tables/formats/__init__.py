"""Reading a file of any supported format into a header and columns of text."""

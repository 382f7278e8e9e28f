"""Parsing a column of text into numbers, durations, timestamps or labels."""

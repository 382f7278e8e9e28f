"""Text that both model files and tables need: units, decoding, wording and shell quoting."""

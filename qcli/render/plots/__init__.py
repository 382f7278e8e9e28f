"""The description of a plot (`chart`), and its two back ends: terminal text and image files."""

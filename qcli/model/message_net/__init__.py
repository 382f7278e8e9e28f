"""Message networks (Kleinrock 1964): turning links and flows into stations and classes."""

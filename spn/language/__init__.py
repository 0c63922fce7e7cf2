"""From `.spn` text, or calls in Python, to a net."""

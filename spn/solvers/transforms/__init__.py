"""Methods that answer for a net by solving other nets: parts of it, counted, truncated or edited ones."""

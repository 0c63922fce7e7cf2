"""Methods that answer for a net by solving other nets: parts of it, lumped, truncated or edited ones."""

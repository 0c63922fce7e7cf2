"""What can be said of a net without solving it."""

"""The study of a network of loops in a storm, and of where to harden it."""

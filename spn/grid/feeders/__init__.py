"""The study of one feeder, on which one section fails at a time."""

"""Markov chains for the model checkers PRISM and Storm."""

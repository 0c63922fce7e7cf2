"""Solving a net that has no bound on a finite part of its markings, with a proof about the rest."""

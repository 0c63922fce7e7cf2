"""The method of supplementary variables, with polynomials on a mesh of its own for each clock.

branches         each delay's stages, and its survival and density within one
vanishing        markings, and all that happens within one instant
modes            the discrete part of the state: a marking, and which timers share which clocks
survey, rhythms  what the graph of modes says about time scales, kinks and lasting phases
discretization   meshes, polynomials and the generator of their moments, at one resolution
long_run, over_time, time_change, linear   the solution of those equations
levels, method   the error that a sequence of resolutions supports
"""

from spn.solvers.timers.galerkin.method import Galerkin

__all__ = ["Galerkin"]

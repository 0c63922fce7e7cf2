"""The front door of the solvers: a request, its result, and the times to show where none are given."""

"""The time that a recovery net spends in each phase, for many values of its parameters."""

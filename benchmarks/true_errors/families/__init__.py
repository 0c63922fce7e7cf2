"""A family is a function that draws a net and gives the formulas of its measures."""

from benchmarks.true_errors.families import (
    ageing,
    calendars,
    fronts,
    horizons,
    large,
    one_timer,
    open_nets,
    queues,
    renewals,
    risks,
    sequences,
    unsolved,
)

FAMILIES = {
    family.__name__: family
    for module in (
        sequences,
        renewals,
        calendars,
        queues,
        large,
        horizons,
        unsolved,
        fronts,
        one_timer,
        open_nets,
        risks,
        ageing,
    )
    for family in module.FAMILIES
}

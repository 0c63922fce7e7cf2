"""Check the transfers that spn allows against pandapower's AC power flow, on its public grids.

    python -m benchmarks.transfers

For a lasting failure of each line, the switching that spn chooses is set in pandapower. The loading is the
highest of any line or transformer that then carries more than it usually does. It needs `spn-toolkit[peers]`.
"""

import copy
import warnings

import numpy as np
import pandapower
import pandapower.networks

from spn.grid.networks.inputs import read
from spn.grid.networks.model import Wiring
from spn.grid.networks.switching import State, after_storms


def cigre():
    """It has switches only at its ties and its transformers, so each line gets one at either end."""
    net = pandapower.networks.create_cigre_network_mv()
    for index, line in net.line.iterrows():
        for bus in (line.from_bus, line.to_bus):
            pandapower.create_switch(net, bus, index, "l")
    return net


GRIDS = {
    "`mv_oberrhein`": pandapower.networks.mv_oberrhein,
    "CIGRE medium voltage": cigre,
}


def switchings(net, ignore_capacity):
    """For each failure that leads to a transfer: the elements that carry power, and the kW transferred."""
    grid, _ = read(net, None, {"ignore_capacity": ignore_capacity}, storm=True)
    whole, parts = Wiring.of(grid), grid.parts
    w = whole.merged(np.ones(len(whole.parent), bool))
    for failed in (k for k, section in enumerate(grid.sections) if section.origin.element[0] == "line"):
        state, repaired = State.of(w, w.load), np.where(np.arange(len(grid.sections)) == failed, np.inf, 0)
        after_storms(w, state, repaired[None], True, np.zeros(1), 0.0, np.empty((1, len(grid.loads))))
        guests = state.back < state.home
        if moved := w.load[guests].sum():
            live = np.zeros(len(w.hours), bool)
            live[: len(guests)], live[state.fed_by[guests] >> 1] = state.home < np.inf, True
            yield {parts[k].origin.element for k in {*w.source[live]} - {*w.source[~live], -1}}, moved


def loadings(net):
    pandapower.runpp(net, numba=False)
    return np.nan_to_num(np.concatenate([net.res_line.loading_percent, net.res_trafo.loading_percent]))


def main():
    warnings.simplefilter("ignore")
    print(
        "| Grid | Ratings | Transfers | Mean kW | Over 100% | Over 110% | Highest loading | Lowest voltage |"
    )
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    for name, make in GRIDS.items():
        net = make()
        usual, other = loadings(net), copy.deepcopy(net)
        other.switch["closed"] = True
        for ignore in (True, False):
            found = []
            for elements, moved in switchings(net, ignore):
                for kind in ("line", "trafo"):
                    other[kind]["in_service"] = [(kind, index) in elements for index in other[kind].index]
                now = loadings(other)
                found.append((moved, now[now > usual + 0.5].max(initial=0), other.res_bus.vm_pu.min()))
            kw, loading, voltage = np.transpose(found)
            cells = (
                len(kw),
                f"{kw.mean():,.0f}",
                sum(loading > 100),
                sum(loading > 110),
                f"{loading.max():.0f}%",
            )
            print(
                f"| {name} | {'ignored' if ignore else 'kept'} |",
                *(f"{x} |" for x in cells),
                f"{voltage.min():.3f} |",
            )


if __name__ == "__main__":
    main()

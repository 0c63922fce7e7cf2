"""Small files in the other tools' formats."""

from xml.sax.saxutils import quoteattr

import numpy as np

import spn


def tag(name, /, *children, **attributes):
    pairs = "".join(f" {k.strip('_').replace('_', '-')}={quoteattr(str(v))}" for k, v in attributes.items())
    return f"<{name}{pairs}>{''.join(children)}</{name}>\n"


def value(net, measure, at=None, **options):
    return float(np.ravel(spn.solve(net, at, measures=f"m={measure}", **options)["m"])[0])


def oris(*entities):
    return tag("tpn-editor", tag("tpn-entities", *entities))


def oris_place(name, tokens=0):
    found = (
        tag("property", id="0.default.name", name=name),
        tag("property", id="default.marking", marking=tokens),
    )
    return tag("place", tag("properties", *found), uuid=name)


def oris_transition(name, kind, inputs="", outputs="", *, guard="", update="", resets="", **timing):
    properties = tag(
        "properties",
        tag("property", id="0.default.name", name=name),
        tag("property", id="10.default.enablingFunction", enabling_function=guard),
        tag("property", id="11.default.markingUpdate", marking_update=update),
        tag("property", id="12.default.resetTransitions", reset_transitions=resets),
        tag("property", id="transition.stochastic", property_data_type=f"9.type.{kind}", **timing),
    )
    arcs = [tag("arc", from_=place, to=name) for place in inputs.split()]
    arcs += [tag("arc", from_=name, to=place) for place in outputs.split()]
    return tag("transition", properties, uuid=name) + "".join(arcs)


def page(nodes, arcs="", name="page"):
    """`arcs` are items such as `a>t`, `t>b*2` and `a!t`. The names of transitions start with t."""
    edges = []
    for item in arcs.split():
        ends, _, count = item.partition("*")
        tail, head = ends.replace("!", ">").split(">")
        kind = "INHIBITOR" if "!" in ends else "OUTPUT" if tail.startswith("t") else "INPUT"
        edges.append(tag("arc", tail=tail, head=head, kind=kind, **{"mult": count} if count else {}))
    return tag("gspn", tag("nodes", *nodes), tag("edges", *edges), name=name)


def project(*pages):
    return tag("project", *pages, name="p", version=121)


def pnml(*items, **attributes):
    return tag("pnml", tag("net", *items, id="n", **attributes))


def labelled(kind, key, /, *children, wrapper="value", **labels):
    return tag(kind, *(tag(k, tag(wrapper, str(v))) for k, v in labels.items()), *children, id=key)


def arc(source, target, count=None, kind=None):
    parts = [tag("inscription", tag("value", str(count)))] * (count is not None)
    return tag("arc", *parts, *[tag("type", value=kind)] * bool(kind), source=source, target=target)


def mean_delay(net):
    """Of a net whose one transition marks `b`."""
    return value(net, "time_to(b)")

"""Storm as an independent reader of PNPRO and PNML."""

import pytest


def gspn_in_storm(path, constants, places, most=5):
    """The number of tangible markings, and the long-run mean tokens (up to `most`) of these places."""
    stormpy = pytest.importorskip("stormpy", minversion="2")
    from stormpy import gspn

    jani, _ = gspn.build_jani_model(gspn.load_gspn_file(str(path), constant_definitions=constants))
    levels = [(place, tokens) for place in places for tokens in range(1, most + 1)]
    word = "LRA" if str(jani.model_type).endswith("CTMC") else "LRAmin"
    formulas = stormpy.parse_properties(";".join(f"{word}=? [{p} >= {n}]" for p, n in levels), jani)
    model = stormpy.build_model(jani, options=stormpy.BuilderOptions(formulas, build_full=True))
    means = dict.fromkeys(places, 0.0)
    for (place, _), formula in zip(levels, formulas, strict=True):
        means[place] += stormpy.model_checking(model, formula).get_value(model.initial_states[0])
    tangible = getattr(model, "markovian_states", None)
    return model.nr_states if tangible is None else tangible.get_number_of_set_bits(), list(means.values())

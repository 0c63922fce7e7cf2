"""PNML, in the dialects of PIPE, Storm, pm4py, ProM and the ISO standard."""

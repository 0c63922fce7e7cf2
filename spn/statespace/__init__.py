"""From a net to arrays: the firing rule, reachability and the Markov chain."""

"""The order of repair after simultaneous failures, after Wäfler and Heegaard (2014)."""

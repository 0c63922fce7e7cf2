"""GreatSPN projects (`.PNPRO`)."""

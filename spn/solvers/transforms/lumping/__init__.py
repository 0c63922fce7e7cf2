"""Making the net that counts the members of families in each local state."""

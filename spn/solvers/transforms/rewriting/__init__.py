"""`servers` and `first` on a `gen`, written out as plain transitions, so that no solver need know them."""

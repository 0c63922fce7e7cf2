"""The methods for nets with general delays."""

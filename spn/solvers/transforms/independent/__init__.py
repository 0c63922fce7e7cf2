"""Queries that read several independent parts, answered from each part alone."""

"""Corners, facets, patches and connected parts. There is no physics here."""

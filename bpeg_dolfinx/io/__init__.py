"""Meshes in; ParaView files and pictures out."""

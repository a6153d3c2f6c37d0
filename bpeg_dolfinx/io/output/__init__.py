"""Results out: files for ParaView, and pictures."""

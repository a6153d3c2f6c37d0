"""The path under which copies of released demos import `output/drawing.py`. It must stay."""

from bpeg_dolfinx.io.output.drawing import Scale, draw_flat, draw_line, draw_surface

__all__ = ["Scale", "draw_flat", "draw_line", "draw_surface"]

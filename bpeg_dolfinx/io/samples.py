"""The path under which copies of released demos import `output/samples.py`. It must stay."""

from bpeg_dolfinx.io.output.samples import Samples, gather

__all__ = ["Samples", "gather"]

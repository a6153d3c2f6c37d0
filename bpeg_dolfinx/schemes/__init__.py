"""The two ways to combine step 1 and step 2: the paper's, and our default."""

from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.sampling.snapshots import Discretisation
from bpeg_dolfinx.schemes.local import LocalScheme
from bpeg_dolfinx.schemes.paper import PaperScheme
from bpeg_dolfinx.schemes.scheme import Scheme


def make_scheme(discretisation: Discretisation, options: Options) -> Scheme:
    """The paper's scheme if `gamma` is given, else ours. Collective."""
    if options.gamma is None:
        return LocalScheme(discretisation, options)
    return PaperScheme(discretisation, options, options.gamma)

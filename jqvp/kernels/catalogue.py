"""Every model, by name."""

from jqvp.kernels.models.centred import CENTRED
from jqvp.kernels.models.composite import COMPOSITE
from jqvp.kernels.models.noncentred import ASIS, NONCENTRED
from jqvp.kernels.models.separate import HORSESHOE, INDEPENDENT
from jqvp.kernels.models.smooth import SMOOTH
from jqvp.kernels.sampler import Sampler

centred = Sampler(CENTRED)
noncentred = Sampler(NONCENTRED)
asis = Sampler(ASIS)
smooth = Sampler(SMOOTH)
composite = Sampler(COMPOSITE)
independent = Sampler(INDEPENDENT)
horseshoe = Sampler(HORSESHOE)

MODELS = {
    sampler.name: sampler.model
    for sampler in (centred, noncentred, asis, smooth, composite, independent, horseshoe)
}

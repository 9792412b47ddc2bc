"""The built-in losses. They use tensor methods only, so listing them needs no torch."""

from dpfm_plugins.losses.supervised import Nce, Overlap, Spectral
from dpfm_plugins.losses.template import Template
from dpfm_plugins.losses.unsupervised import Bijectivity, Commutativity, Orthogonality

LOSSES: dict[str, type] = {
    "spectral": Spectral,
    "nce": Nce,
    "overlap": Overlap,
    "template": Template,
    "bijectivity": Bijectivity,
    "orthogonality": Orthogonality,
    "commutativity": Commutativity,
}

"""Ready-made gradient flows, and the base class for your own."""

from .allen_cahn import AllenCahn
from .cahn_hilliard import CahnHilliard
from .grain_growth import GrainGrowth
from .gross_pitaevskii import GrossPitaevskii
from .model import Model
from .nss import NSS
from .ohta_kawasaki import OhtaKawasaki
from .phase_field_crystal import PhaseFieldCrystal
from .slope_selection import SlopeSelection
from .swift_hohenberg import SwiftHohenberg
from .thin_film import ThinFilm

__all__ = [
    "NSS",
    "AllenCahn",
    "CahnHilliard",
    "GrainGrowth",
    "GrossPitaevskii",
    "Model",
    "OhtaKawasaki",
    "PhaseFieldCrystal",
    "SlopeSelection",
    "SwiftHohenberg",
    "ThinFilm",
]

"""Ready-made gradient flows, which also know their regularization and their diagnostics."""

from .allen_cahn import AllenCahn
from .cahn_hilliard import CahnHilliard
from .nss import NSS
from .phase_field_crystal import PhaseFieldCrystal
from .slope_selection import SlopeSelection
from .swift_hohenberg import SwiftHohenberg

__all__ = ["NSS", "AllenCahn", "CahnHilliard", "PhaseFieldCrystal", "SlopeSelection", "SwiftHohenberg"]

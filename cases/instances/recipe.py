"""How one instance is made."""

from dataclasses import dataclass
from typing import Literal

from beamtree.cases.case import Case
from beamtree.cases.instances.patient import Patient
from beamtree.cases.instances.sites import SITES, Draws
from beamtree.cases.prescription import Prescription


@dataclass(frozen=True)
class Recipe:
    site: str
    terms: Literal["linear", "squared"]
    seed: int
    max_beams: int
    candidates: int
    voxels: int  # about so many
    beamlet_size: float  # mm

    @property
    def name(self) -> str:
        return f"{self.site}-{self.terms}-{self.seed}"

    def patient(self) -> Patient:
        return SITES[self.site].patient(Draws(self.site, self.seed))

    def case(self, name: str | None = None) -> Case:
        beams = SITES[self.site].beams(self.candidates)
        return self.patient().case(name or self.name, beams, self.voxels, self.beamlet_size)

    def prescription(self) -> Prescription:
        site = SITES[self.site]
        return site.linear() if self.terms == "linear" else site.squared()

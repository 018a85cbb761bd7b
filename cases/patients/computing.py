"""A patient's case and its error scenarios, and a plan's dose on the whole grid."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse

from beamtree.cases.arrays import Floats
from beamtree.cases.case import Case
from beamtree.cases.errors import InputError, naming
from beamtree.cases.importers.assembly import Imported, assemble
from beamtree.cases.importers.guards import parsing
from beamtree.cases.importers.source import Choices, Region, Source, join_beams
from beamtree.cases.limits import check_matrix_size
from beamtree.cases.matrix import dose_matrix, keep_rows
from beamtree.cases.patients.calculation import Calculation
from beamtree.cases.patients.dicom import read_dicom
from beamtree.cases.patients.engine import VERSION, Engine, read_tg119
from beamtree.cases.patients.kinds import patient_kind
from beamtree.cases.patients.openkbp import read_openkbp
from beamtree.cases.patients.patient import Patient

_SAME_DOSE = 1e-3  # of a plan's highest dose; the engines work in single precision


def read_patient(path: Path) -> Patient:
    with parsing(path):
        kind = patient_kind(path)
        if kind == "TG-119":
            return read_tg119()
        return read_openkbp(path) if kind == "OpenKBP" else read_dicom(path)


class Computation:
    """A patient on the dose grid. `on_beam` hears of each beam once its dose is computed."""

    def __init__(
        self, patient: Patient, calculation: Calculation, on_beam: Callable[[], None]
    ) -> None:
        self._on_ct = patient = patient.with_roles(calculation.targets, calculation.body)
        self.patient = patient.on_grid(calculation.grid)
        self.calculation = replace(calculation, targets=tuple(patient.targets))
        self._engine, self._on_beam = Engine(self.patient), on_beam

    def outline(self, gantry: Floats, couch: Floats, choices: Choices, name: str) -> Imported:
        """The case's voxels, structures and beams, with one empty column in place of its dose.

        Overlap and the sample are settled first, so that no dose is held for other voxels.
        """
        lattice, on_ct = self.patient.lattice, self._on_ct
        sizes = {key: len(own) * on_ct.lattice.voxel_cc for key, own in on_ct.structures.items()}
        source = Source(
            format=self.patient.format,
            dose=sparse.csc_array((lattice.size, 1)),
            beamlet_beam=np.zeros(1, np.intp),
            gantry=gantry,
            couch=couch,
            regions=[
                Region(key, voxels, volume_cc=sizes[key] or None)
                for key, voxels in self.patient.structures.items()
            ],
            fractions=None,
            weighs_course=True,
            locate=lattice.positions,
            modality=self.calculation.modality,
            notes=[*self.patient.notes, *self._notes()],
        )
        return assemble(source, choices, name)

    def with_dose(self, outline: Case, calculation: Calculation) -> Case:
        """The case under the errors of a calculation. Its columns are the same under all."""
        rows = self.patient.lattice.nearest(np.asarray(outline.voxel_position))
        blocks, places = [], []
        for gantry, couch in zip(outline.beam_gantry, outline.beam_couch, strict=True):
            with naming(f"the beam at gantry {gantry:g}° and couch {couch:g}°"):
                stf, own = self._engine.aim(gantry, couch, calculation)
                dose = self._engine.dose(stf, calculation)
                blocks.append(keep_rows(dose_matrix(dose), rows) if len(own) else dose[rows])
                places.append(own)
                check_matrix_size(len(rows), sum(map(len, places)), sum(b.nnz for b in blocks))
            self._on_beam()
        dose, beamlet_beam = join_beams(blocks)
        if not dose.nnz:
            raise InputError("no beam gives any dose; the targets may be out of the beams' range")
        return replace(
            outline,
            dose=dose,
            beamlet_beam=beamlet_beam,
            beamlet_position=np.concatenate(places),
            source_columns=None,
            source_column_count=None,
            calculation=calculation.to_json(),
        )

    def plan_dose(self, case: Case, intensity: Floats) -> Floats:
        """A cube of the dose in every voxel, also those that a sample of the case lacks."""
        lattice = self.patient.lattice
        other = InputError("this patient does not give the case's dose; is it the right one?")
        if case.voxel_position is None:
            raise other
        rows = lattice.nearest(case.voxel_position)
        if not np.allclose(lattice.positions(rows), case.voxel_position, atol=0.01):
            raise other
        dose = np.zeros(lattice.size)
        for beam in beams_in_use(case, intensity):
            angles = case.beam_gantry[beam], case.beam_couch[beam]
            stf, places = self._engine.aim(*angles, self.calculation)
            if len(places) != len(weights := intensity[case.beamlet_beam == beam]):
                raise other
            dose += self._engine.dose(stf, self.calculation) @ weights
            self._on_beam()
        planned = np.asarray(case.dose @ intensity)
        if np.abs(dose[rows] - planned).max() > _SAME_DOSE * planned.max():
            raise other
        return dose.reshape(lattice.shape)

    def _notes(self) -> Iterator[str]:
        own = self.calculation
        yield (
            f"Dose: pyRadPlan {VERSION}'s pencil beams of {own.modality}, with its generic machine "
            f"and densities, on a grid of {own.grid:g} mm, with beamlets {own.beamlet_size:g} mm "
            "apart. It is not for treatment."
        )
        if own.rbe != 1:
            yield f"RBE: the dose was multiplied by {own.rbe:g}, so doses are in Gy (RBE)."
        elif own.modality == "protons":
            yield "RBE: none was applied, so doses are physical. Give --rbe 1.1 for Gy (RBE)."
        centre = ", ".join(f"{each:.1f}" for each in self._engine.isocentre)
        yield f"The beams cover {', '.join(own.targets)}, round an isocentre at ({centre}) mm."
        yield f"The body is {self.patient.body}. All that is in no structure counts as air."


def beams_in_use(case: Case, intensity: Floats) -> Sequence[int]:
    return list(np.unique(case.beamlet_beam[intensity > 0]))

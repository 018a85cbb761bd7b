"""pyRadPlan's pencil-beam engines with its generic machines, for one beam at a time."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyRadPlan
import SimpleITK
from numpy.typing import NDArray
from pyRadPlan.cst import validate_voi
from pyRadPlan.ct import default_hlut
from scipy import sparse

from beamtree.cases.arrays import Floats
from beamtree.cases.errors import InputError
from beamtree.cases.matrix import DoseMatrix
from beamtree.cases.patients.calculation import Calculation
from beamtree.cases.patients.patient import Lattice, Patient

VERSION = pyRadPlan.__version__


class Engine:
    """For a patient who is on the dose grid, and has targets. Their centre is the isocentre."""

    def __init__(self, patient: Patient) -> None:
        self._lattice = lattice = patient.lattice
        target = np.unique(np.concatenate([patient.structures[n] for n in patient.targets]))
        covered = np.unique(np.concatenate(list(patient.structures.values())))
        self.isocentre: Floats = lattice.positions(target).mean(axis=0)
        with _running():
            self._ct = pyRadPlan.validate_ct(cube_hu=self._image(patient.hounsfield))
            masks = {"TARGET": lattice.mask(target), "OAR": lattice.mask(covered)}
            vois = [
                validate_voi(
                    name=kind,
                    voi_type=kind,
                    mask=self._image(mask.astype(np.uint8)),
                    ct_image=self._ct,
                )
                for kind, mask in masks.items()
            ]
            self._cst = pyRadPlan.StructureSet(vois=vois, ct_image=self._ct)

    def aim(self, gantry: float, couch: float, calculation: Calculation) -> tuple[Any, Floats]:
        """The beamlets that cover the targets if there is no error, and their places."""
        with _running():
            plan = _plan(calculation)
            plan.prop_stf = {
                "gantry_angles": [float(gantry)],
                "couch_angles": [float(couch)],
                "bixel_width": calculation.beamlet_size,
                "iso_center": self.isocentre.copy(),
                "console_progress": False,
            }
            stf = pyRadPlan.generate_stf(self._ct, self._cst, plan)
        places = [ray.ray_pos_bev[[0, 2]] for ray in stf.beams[0].rays for _ in ray.beamlets]
        return stf, np.array(places, dtype=float).reshape(-1, 2)

    def dose(self, stf: Any, calculation: Calculation) -> DoseMatrix:
        """Voxels × beamlets, in Gy for a unit weight, under the calculation's errors."""
        (beam,) = stf.beams
        if not beam.rays:
            return sparse.csc_array((self._lattice.size, 0))
        with _running():
            beam.iso_center = self.isocentre + calculation.shift
            plan = _plan(calculation)
            plan.prop_dose_calc = {
                "dose_grid": self._ct.grid,
                "hlut": default_hlut() * [1, calculation.density],
                "ignore_outside_densities": False,  # done already, on the CT's finer grid
                "console_progress": False,
            }
            dij = pyRadPlan.calc_dose_influence(self._ct, self._cst, stf, plan)
        dose = sparse.csc_array(dij.physical_dose.flat[0] * np.float32(calculation.rbe))
        dose.data = dose.data.clip(min=0).astype(np.float64)  # photon kernels dip just below 0
        return dose

    def _image(self, cube: NDArray[Any]) -> Any:
        image = SimpleITK.GetImageFromArray(cube)
        image.SetOrigin(self._lattice.origin.tolist())
        image.SetSpacing(self._lattice.spacing.tolist())
        return image


def read_tg119() -> Patient:
    """The AAPM's C-shaped phantom, as pyRadPlan ships it."""
    with _running():
        ct, cst = pyRadPlan.load_tg119()
    cube = SimpleITK.GetArrayFromImage(ct.cube_hu).astype(np.float32)
    lattice = Lattice(
        np.array(ct.cube_hu.GetOrigin()), np.array(ct.cube_hu.GetSpacing()), cube.shape
    )
    return Patient(
        format="TG-119",
        hounsfield=cube,
        lattice=lattice,
        structures={voi.name: np.sort(voi.indices_numpy) for voi in cst.vois},
        targets=[voi.name for voi in cst.vois if voi.voi_type == "TARGET"],
    )


def _plan(calculation: Calculation) -> Any:
    if calculation.modality == "photons":
        return pyRadPlan.PhotonPlan(machine="Generic")
    return pyRadPlan.IonPlan(radiation_mode=calculation.modality, machine="Generic")


@contextmanager
def _running() -> Iterator[None]:
    """pyRadPlan without its log, and with any failure as one message."""
    logger = logging.getLogger("pyRadPlan")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except MemoryError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())
        raise InputError(f"pyRadPlan failed: {type(error).__name__}: {cause:.300}") from error
    finally:
        logger.setLevel(level)
